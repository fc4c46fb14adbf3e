"""SigMF pairs and archives, of any version and datatype. Integers read as fractions of 1.

The sigmf package interprets the metadata. The samples are read here, in slices: it would round
doubles to singles, hold compressed archives in memory and see only an archive's first recording.
"""

import hashlib
import io
import json
import re
from dataclasses import replace
from itertools import pairwise
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from captures.formats import archive
from captures.formats.channels import Channels, streamed
from captures.formats.manifest import Packs
from captures.formats.options import ReadOptions
from captures.formats.raw import check_type, raw_channels, raw_type
from captures.formats.region import Region
from captures.formats.sigmf_notes import NOTES_KEY, notes_of
from captures.recording import Recording
from waveforms.errors import InputError

META, DATA, PACKS = ".sigmf-meta", ".sigmf-data", ".hil-arrays.npz"
MANIFEST_KEY = "hil:run"

_DATATYPE = re.compile(r"[cr](f32|f64|[iu](8|16|32))(_le|_be)?")
_OTHER_HASH = "its samples do not match core:sha512"


def metadata_beside(path: Path) -> Path | None:
    """The metadata of a pair that is named by its dataset or by their common stem."""
    beside = path.with_name(path.name.removesuffix(DATA) + META)
    return beside if beside.is_file() else None


def is_described(path: Path) -> bool:
    """Whether a file is SigMF's metadata or archive, or a dataset with metadata that parse."""
    if path.name.endswith((META, ".sigmf")):
        return True
    if not path.name.endswith(DATA) or (beside := metadata_beside(path)) is None:
        return False
    try:
        return _data_name(_parse(Region.of_file(beside)), beside.stem) == path.name
    except ValueError:
        return False


def read_sigmf(path: Path, options: ReadOptions) -> Recording:
    if _is_archive(path):
        members = archive.members(path)
        stem = _pick_stem(members, options)
        metadata = _parse(members[stem + META]())
        data_name = stem.removesuffix(PurePosixPath(stem).name) + _data_name(metadata, stem)
        if data_name not in members:
            raise InputError(f"truncated or incomplete: it lacks its samples, {data_name!r}")
        return _recording(metadata, members[data_name](), options)
    if path.name.endswith(DATA) and metadata_beside(path) is None:
        raise InputError(
            f"its {META} file is missing: to read it without, pass --format and --sample-rate"
        )
    meta_path = metadata_beside(path) or path
    metadata = _parse(Region.of_file(meta_path))
    data_path = meta_path.with_name(_data_name(metadata, meta_path.stem))
    if not data_path.is_file():
        raise InputError(f"its samples are missing: there is no {data_path.name!r} beside it")
    return _recording(metadata, Region.of_file(data_path), options)


def read_packs(path: Path, options: ReadOptions) -> Packs:
    """The arrays that an export of ours keeps in a third file."""
    if _is_archive(path):
        members = archive.members(path)
        name = _pick_stem(members, options) + PACKS
        region = members[name]() if name in members else None
    else:
        name = (metadata_beside(path) or path).stem + PACKS
        region = Region.of_file(path.with_name(name)) if path.with_name(name).is_file() else None
    if region is None:
        raise InputError(f"what was sent is missing: it was exported together with {name!r}")
    with np.load(io.BytesIO(region.read(0, region.size)), allow_pickle=False) as packs:
        return {dtype: packs[dtype].ravel() for dtype in packs}


def _is_archive(path: Path) -> bool:
    return archive.is_archive(Region.of_file(path).head(512)) and not path.name.endswith(DATA)


def _pick_stem(members: archive.Members, options: ReadOptions) -> str:
    stems = [name.removesuffix(META) for name in members if name.endswith(META)]
    short = {PurePosixPath(stem).name: stem for stem in stems}
    named = short if len(short) == len(stems) else {stem: stem for stem in stems}
    return named[options.pick_variable(named, "recording")]


def _parse(region: Region) -> dict[str, Any]:
    metadata = json.loads(region.metadata())
    if isinstance(metadata, dict) and "collection" in metadata:
        raise InputError(f"SigMF collections are not read: name one of its {META} files")
    if not isinstance(metadata, dict) or not isinstance(metadata.get("global"), dict):
        raise InputError('JSON, but not SigMF metadata: it has no "global" object')
    if metadata["global"].get("core:metadata_only"):
        raise InputError("holds SigMF metadata only, without samples")
    return metadata


def _data_name(metadata: dict[str, Any], stem: str) -> str:
    name = metadata["global"].get("core:dataset") or PurePosixPath(stem).name + DATA
    if not isinstance(name, str) or re.search(r"[/\\]", name):
        raise InputError(f"core:dataset must name a file in the same folder (got {name!r})")
    return name


def _recording(metadata: dict[str, Any], data: Region, options: ReadOptions) -> Recording:
    """A raw type in `options` replaces the stated one, and the samples read as raw ones do."""
    from sigmf.sigmffile import SigMFFile, dtype_info  # Slow to import, so only when needed.

    override = raw_type(options.format)
    manifest = metadata["global"].pop(MANIFEST_KEY, None)
    details = {NOTES_KEY: notes_of(metadata, is_export=manifest is not None)}
    described = SigMFFile(metadata)
    field, segments = described.get_global_field, described.get_captures()
    datatype = f"{override}_le" if override else field("core:datatype")
    if not isinstance(datatype, str) or not _DATATYPE.fullmatch(datatype):
        raise InputError(f"core:datatype must be such as ci16_le or cf32_le (got {datatype!r})")
    info = dtype_info(datatype)
    count, rate = field("core:num_channels"), field("core:sample_rate")
    if not isinstance(count, int):
        raise InputError(f"core:num_channels must be a whole number (got {count!r})")
    samples = data.cut(0, data.size - field("core:trailing_bytes", 0))
    samples = _without_headers(samples, segments, info["sample_size"] * count)
    if not _has_hash(data, field("core:sha512")):
        if not override:
            raise InputError(f"truncated or damaged: {_OTHER_HASH}")
        channels = raw_channels(override, samples, count, options).doubted(_OTHER_HASH)
    elif override:
        channels = raw_channels(override, samples, count, options)
    else:
        channels = _as_stated(samples, info, count)
        if manifest is None and (info["is_complex"] or not info["is_fixedpoint"]):
            channels = check_type(channels, samples, info["component_dtype"], datatype, options)
    if manifest is not None and not override:
        details, options = details | {"manifest": manifest}, options.for_antennas()
    else:
        details |= _details(metadata["global"], segments)
        if len(segments) > 1:
            caution = f"its {len(segments)} capture segments are read as one stream"
            channels = channels.cautioned(caution)
    ends = [
        mark.get("core:sample_start", 0) + mark.get("core:sample_count", 0)
        for mark in (*segments, *described.get_annotations())
    ]
    if max(ends, default=0) - field("core:offset") > channels.length:
        channels = channels.cautioned(
            f"its metadata reach sample {max(ends)} of {channels.length}: it may be truncated"
        )
    return replace(channels, sample_rate_hz=rate and float(rate), details=details).pick(options)


def _as_stated(samples: Region, info: dict[str, Any], count: int) -> Channels:
    channels = streamed(samples, info["component_dtype"], count, info["is_complex"])
    if not info["is_fixedpoint"]:
        return channels
    half = 2 ** (8 * info["component_size"] - 1)
    zero = half if info["is_unsigned"] else 0
    return replace(channels, zero=zero, scale=1 / half, full_scale=1 - 1 / half)


def _without_headers(data: Region, segments: list[dict[str, Any]], sample_bytes: int) -> Region:
    """Leave out the bytes that a non-conforming dataset has before each segment."""
    if not any(segment.get("core:header_bytes") for segment in segments):
        return data
    pieces, position = [], 0
    for segment, following in pairwise(segments):
        position += segment.get("core:header_bytes", 0)
        length = following["core:sample_start"] - segment["core:sample_start"]
        pieces.append(data.cut(position, length * sample_bytes))
        position += length * sample_bytes
    return Region.joined([*pieces, data.cut(position + segments[-1].get("core:header_bytes", 0))])


def _has_hash(data: Region, stated: str | None) -> bool:
    digest = hashlib.sha512()
    for block in data.blocks() if stated else ():
        digest.update(block)
    return not stated or digest.hexdigest() == stated.lower()


def _details(overall: dict[str, Any], segments: list[dict[str, Any]]) -> dict[str, Any]:
    known = overall | (segments[0] if segments else {})
    names = {"core:frequency": "carrier_hz", "core:datetime": "recorded_utc"}
    names |= {"core:author": "author", "core:description": "description"}
    return {ours: known[theirs] for theirs, ours in names.items() if theirs in known}
