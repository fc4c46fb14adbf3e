"""One short signal saved in every format, by other libraries' writers wherever there is one."""

import io
import json
import struct
import tarfile
import zlib

import h5py
import numpy as np
import scipy.io
import scipy.io.wavfile
import sigmf

from tests.captures.helpers import counts
from waveforms.wv import encode_wv

PAIRS = counts(1, 40)
SIGNAL = (PAIRS @ [1, 1j]).astype(np.complex64)


def write_tar(path, files, mode="w"):
    with tarfile.open(path, mode) as tar:
        for name, content in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            tar.addfile(member, io.BytesIO(content))


def sigmf_meta(datatype, captures=(), **fields):
    overall = {"datatype": datatype, "sample_rate": 1e6, "version": "1.0.0"} | fields
    return json.dumps(
        {
            "global": {f"core:{key}": value for key, value in overall.items()},
            "captures": [{f"core:{key}": value for key, value in c.items()} for c in captures],
            "annotations": [],
        }
    ).encode()


def iq_tar(path, data=PAIRS, name="File.data", **changes):
    fields = {"Samples": len(data), "Clock": 1e6, "Format": "complex", "DataType": data.dtype.name}
    fields |= {"DataFilename": "File.data"} | changes
    xml = "".join(f"<{key}>{value}</{key}>" for key, value in fields.items())
    xml = f"<RS_IQ_TAR_FileFormat>{xml}</RS_IQ_TAR_FileFormat>"
    write_tar(path, {"File.xml": xml.encode(), name: data.tobytes()})


def _sigmf(path):
    recording = sigmf.fromarray(SIGNAL)
    recording.sample_rate = 1e6
    recording.tofile(path)


def _hdf5(path):
    with h5py.File(path, "w") as file:
        file["radio/iq"] = SIGNAL
        file["radio"].attrs["sample_rate"] = 1e6


def _csv(path):
    np.savetxt(path, PAIRS, "%d", ",", header="fs = 1e6\nI,Q")


def chunk(name, content, size=None):
    return name + struct.pack("<I", len(content) if size is None else size) + content


def wav(*chunks, size=None):
    """Of two 16-bit channels at 1 MS/s."""
    layout = chunk(b"fmt ", struct.pack("<HHIIHH", 1, 2, 10**6, 4 * 10**6, 4, 16))
    return chunk(b"RIFF", b"WAVE" + layout + b"".join(chunks), size)


def kiwi(pairs=PAIRS, per_chunk=8):
    pieces = (pairs[start : start + per_chunk] for start in range(0, len(pairs), per_chunk))
    return wav(*(chunk(b"kiwi", bytes(10)) + chunk(b"data", each.tobytes()) for each in pieces))


def sdriq(pairs=PAIRS, bits=24, time=1_760_000_000_500):
    header = struct.pack("<IQQII", 10**6, 915_000_000, time, bits, 0)
    samples = pairs.astype("<i2" if bits == 16 else "<i4").tobytes()
    return header + struct.pack("<I", zlib.crc32(header)) + samples


def baseband(pairs=PAIRS, rate_hz=1e6, length=None, channels=1):
    header = b"BasebandVer1.0.0    " + struct.pack("<dIIdIBI", rate_hz, 1, 1, 915e6, 0, 4, 4)
    counts = struct.pack("<II", len(pairs) if length is None else length, channels)
    return header + counts + pairs.tobytes()


def cells(*contents):
    array = np.empty((1, len(contents)), object)
    for number, content in enumerate(contents):
        array[0, number] = content
    return array


def _scope(path):
    rows = "".join(f"{n * 1e-6 - 2e-5:.6e},{i:.4e},{q:.4e}\n" for n, (i, q) in enumerate(PAIRS))
    path.write_text(f"Model,X\nVertical Scale,0.5,0.5\nX,I,Q\nSecond,Volt,Volt\n{rows}")


WRITERS = {
    "a.npy": lambda path: np.save(path, SIGNAL),
    "a.npz": lambda path: np.savez_compressed(path, iq=SIGNAL, fs=1e6),
    "a.mat": lambda path: scipy.io.savemat(path, {"rx": SIGNAL, "Fs": 1e6, "note": "text"}),
    "v7.mat": lambda path: scipy.io.savemat(
        path, {"take": {"iq": SIGNAL, "fs": 1e6}}, do_compression=True
    ),
    "a.wav": lambda path: scipy.io.wavfile.write(path, 1_000_000, PAIRS),
    "a.wv": lambda path: path.write_bytes(encode_wv(PAIRS, 1e6)),
    "a.iq.tar": iq_tar,
    "a.sigmf": _sigmf,
    "a.sigmf.gz": _sigmf,
    "a.sigmf.xz": _sigmf,
    "a.sigmf.zip": _sigmf,
    "a.sigmf-meta": _sigmf,
    "a.h5": _hdf5,
    "a.csv": _csv,
    "scope.csv": _scope,
    "kiwi.wav": lambda path: path.write_bytes(kiwi()),
    "a.sdriq": lambda path: path.write_bytes(sdriq()),
    "a.bb": lambda path: path.write_bytes(baseband()),
    "cell.mat": lambda path: scipy.io.savemat(path, {"c": cells("a", cells(SIGNAL), 3), "fs": 1e6}),
}
STREAMED = ("a.wav", "kiwi.wav", "a.sdriq", "a.bb", "a.csv", "scope.csv")


def write(folder, name):
    WRITERS[name](folder / name)
    return folder / name
