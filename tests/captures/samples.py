"""One short signal saved in every format, by other libraries' writers wherever there is one."""

import io
import json
import tarfile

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
}


def write(folder, name):
    WRITERS[name](folder / name)
    return folder / name
