"""Damaged files get one clear line: no crash, no hang and no huge allocation."""

import struct

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from captures.formats.reader import open_recording
from tests.captures.samples import SIGNAL, STREAMED, WRITERS, iq_tar, write
from waveforms.errors import InputError

OWN_PARSERS = [name for name in WRITERS if name != "a.h5"]
FRACTIONS = st.floats(0, 1, exclude_max=True)
PATCHES = st.binary(min_size=1, max_size=4) | st.sampled_from([b"\xff" * 4, bytes(4), b"9" * 12])


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    paths = {name: write(tmp_path_factory.mktemp("damage"), name) for name in WRITERS}
    return {name: (path, path.read_bytes()) for name, path in paths.items()}


def read_or_refuse(path, content):
    path.write_bytes(content)
    try:
        return open_recording(path).read()
    except InputError as error:
        assert str(error).startswith(str(path))
        assert str(error).isprintable()
        return None


# What recorders write as they go is read up to a cut. That is tested with the recorders' files.
@pytest.mark.parametrize("name", [name for name in WRITERS if name not in STREAMED])
@given(kept=FRACTIONS)
def test_a_truncated_file_never_reads_as_a_shorter_one(files, name, kept):
    path, content = files[name]
    samples = read_or_refuse(path, content[: int(kept * len(content.rstrip(b"\0")))])
    assert samples is None or np.array_equal(samples, SIGNAL)


@pytest.mark.parametrize("name", OWN_PARSERS)
@given(patches=st.lists(st.tuples(FRACTIONS, PATCHES), min_size=1, max_size=3))
def test_overwritten_bytes(files, name, patches):
    path, content = files[name]
    damaged = bytearray(content)
    for place, patch in patches:
        offset = int(place * len(content.rstrip(b"\0")))
        damaged[offset : offset + len(patch)] = patch
    samples = read_or_refuse(path, damaged)
    assert samples is None or np.isfinite(samples).all()


@pytest.mark.parametrize(
    ("name", "honest", "huge"),
    [
        ("a.npy", b"(40,), }" + b" " * 12, b"(40000000000000,), }"),
        ("a.wv", b"WAVEFORM-161", b"WAVEFORM-40000000000001"),
        ("a.wv", b"SAMPLES: 40", b"SAMPLES: 40000000000000"),
        ("a.mat", struct.pack("<ii", 1, 40), struct.pack("<ii", 2**31 - 2, 2**31 - 1)),
    ],
)
def test_a_huge_claim_is_refused_on_opening(tmp_path, name, honest, huge):
    path = write(tmp_path, name)
    path.write_bytes(path.read_bytes().replace(honest, huge))
    with pytest.raises(InputError, match="truncated"):
        open_recording(path)


def test_huge_claims_in_containers(tmp_path):
    iq_tar(tmp_path / "a.iq.tar", Samples=10**13)
    for name, chunks in (("plain.h5", None), ("chunked.h5", (1024,))):
        with h5py.File(tmp_path / name, "w") as file:
            file.create_dataset("iq", (10**13,), np.complex64, chunks=chunks)
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match="claims"):
            open_recording(path)
