"""Write SigMF: a pair of files, or an archive when the name ends in .sigmf."""

import hashlib
import io
import json
import tarfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import sigmf

from captures.atomic import atomic_file
from captures.formats.manifest import Packs
from captures.formats.sigmf_notes import Mark
from captures.formats.sigmf_reader import DATA, MANIFEST_KEY, META, PACKS
from captures.recording import Recording, common_type
from captures.store.records import software_versions
from waveforms.json_values import to_json_values


def write_sigmf(
    path: Path,
    recordings: Sequence[Recording],
    segments: Sequence[Mark] = ({"core:sample_start": 0},),
    annotations: Sequence[Mark] = (),
    manifest: dict[str, Any] | None = None,
    packs: Packs | None = None,
    kept: dict[str, Any] | None = None,
) -> Path:
    """Write recordings of one rate and as many antennas end to end. Returns the file to open.

    Samples are written as floats, because SigMF's integers cannot carry a scale. Antennas are its
    interleaved channels. The manifest's `packs` go into a third file. `kept` are further global
    fields, such as the author.
    """
    dtype = common_type(recordings).newbyteorder("<")
    digest = hashlib.sha512()

    def blocks() -> Iterator[bytes]:
        for recording in recordings:
            for start, stop in recording.spans():
                block = recording.read_exactly(start, stop).astype(dtype, copy=False).T.tobytes()
                digest.update(block)
                yield block

    def metadata() -> bytes:
        overall = _global(dtype, recordings[0], digest.hexdigest(), manifest, kept or {})
        document = {"global": overall, "captures": segments, "annotations": annotations}
        return json.dumps(to_json_values(document), indent=1).encode() + b"\n"

    if path.suffix == ".sigmf":
        size = sum(len(each) * each.antennas for each in recordings) * dtype.itemsize
        with atomic_file(path) as file:
            _add_member(file, f"{path.stem}/{path.stem}{DATA}", size, blocks())
            text = metadata()
            _add_member(file, f"{path.stem}/{path.stem}{META}", len(text), iter([text]))
            if packs:
                content = _as_npz(packs)
                _add_member(file, f"{path.stem}/{path.stem}{PACKS}", len(content), iter([content]))
            file.write(bytes(2 * tarfile.BLOCKSIZE))
        return path
    stem = path.name.removesuffix(META).removesuffix(DATA)
    meta_path = path.with_name(stem + META)
    with atomic_file(meta_path) as meta_file, atomic_file(path.with_name(stem + DATA)) as data_file:
        data_file.writelines(blocks())
        meta_file.write(metadata())
        meta_file.flush()
        if packs:
            data_file.flush()
            with atomic_file(path.with_name(stem + PACKS)) as file:
                file.write(_as_npz(packs))
    return meta_path


def _global(
    dtype: np.dtype[Any],
    first: Recording,
    sha512: str,
    manifest: dict[str, Any] | None,
    kept: dict[str, Any],
) -> dict[str, Any]:
    fields = kept | {
        "core:version": sigmf.__specification__,
        "core:datatype": f"cf{4 * dtype.itemsize}_le",
        "core:sample_rate": first.sample_rate_hz,
        "core:num_channels": first.antennas if first.antennas > 1 else None,
        "core:sha512": sha512,
        "core:recorder": f"hil-bench {software_versions().get('hil-bench', '')}".strip(),
    }
    if manifest is not None:
        ours = {"name": "hil", "version": "1.0.0", "optional": True}
        fields["core:extensions"] = [*kept.get("core:extensions", ()), ours]
        fields[MANIFEST_KEY] = manifest
    return {key: value for key, value in fields.items() if value is not None}


def _as_npz(packs: Packs) -> bytes:
    content = io.BytesIO()
    named: dict[str, Any] = dict(packs)
    np.savez(content, **named)
    return content.getvalue()


def _add_member(file: BinaryIO, name: str, size: int, blocks: Iterator[bytes]) -> None:
    member = tarfile.TarInfo(name)
    member.size, member.mtime = size, int(time.time())
    file.write(member.tobuf(tarfile.PAX_FORMAT))
    file.writelines(blocks)
    file.write(bytes(-size % tarfile.BLOCKSIZE))
