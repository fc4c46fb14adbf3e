"""A wrong type is doubted, and a right one is not, whatever the signal."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from captures.formats.plausibility import NUMBER_TYPES, doubt_type, likely_type
from captures.formats.region import Region

N = 2048
TIME = np.arange(N)
NOISE, OTHER = np.random.default_rng(0).normal(size=(2, N, 2)) @ [1, 1j]
QPSK = np.sign(OTHER.real) + 1j * np.sign(OTHER.imag)
SIGNALS = {
    "noise": NOISE,
    "tone": np.exp(0.01j * TIME),
    "slow": np.exp(1e-3j * TIME) + 0.003 * NOISE,
    "fm": np.exp(0.2j * np.cumsum(NOISE.real)),
    "real": NOISE.real + 0j,
    "nearly real": OTHER.real + 0.01 * NOISE,
    "imaginary": 1j * NOISE.real,
    "dc": NOISE + 2 - 5j,
    "qpsk": QPSK,
    "bpsk": QPSK.real + 0.05 * NOISE,
    "burst": NOISE * np.where(TIME < 200, 1, 0.003),
    "clipped": np.clip(10 * NOISE.view(float), -1, 1).view(complex),
    "decay": NOISE * np.exp(-TIME / 20),
    "constant": np.full(N, 1 + 1j),
}
PEAKS = {"ci8": 100, "cu8": 100, "ci16": 2047, "ci32": 2**23, "cf32": 0.9, "cf64": 0.9}


def region_of(content):
    return Region(lambda offset, size: content[offset : offset + size], 0, len(content))


def stored(signal, name, peak):
    number, values = np.dtype(NUMBER_TYPES[name]), signal.view(float)
    values = values * (peak / np.abs(values).max()) + 127.5 * (name == "cu8")
    return region_of((values if number.kind == "f" else np.rint(values)).astype(number).tobytes())


@pytest.mark.parametrize("name", NUMBER_TYPES)
def test_the_right_type_is_not_doubted(name):
    peaks = {"ci16": [3, 100, 16384, 32767], "cf32": [1e-6, 3e4], "cf64": [1e-6, 3e4]}
    for kind, peak in itertools.product(SIGNALS, [PEAKS[name], *peaks.get(name, [3])]):
        verdict = doubt_type(stored(SIGNALS[kind], name, peak), np.dtype(NUMBER_TYPES[name]))
        assert verdict is None, (kind, peak)


@pytest.mark.parametrize("name", NUMBER_TYPES)
def test_every_wrong_type_is_doubted_and_the_right_one_named(name):
    region = stored(NOISE, name, PEAKS[name])
    assert likely_type(region) == name
    for wrong in NUMBER_TYPES.keys() - {name}:
        assert doubt_type(region, np.dtype(NUMBER_TYPES[wrong])).likely == name, wrong


@pytest.mark.parametrize("kind", ["noise", "tone", "dc", "burst"])
def test_the_two_precisions_are_told_apart_when_counts_were_converted(kind):
    counts = np.rint(1000 * SIGNALS[kind])
    for right, wrong in (("cf32", "<f8"), ("cf64", "<f4")):
        content = counts.view(float).astype(NUMBER_TYPES[right]).tobytes()
        assert doubt_type(region_of(content), np.dtype(wrong)).likely == right


@given(st.binary(min_size=1, max_size=70), st.sampled_from([*NUMBER_TYPES.values(), ">f4", "<u2"]))
def test_any_bytes_can_be_judged_without_a_warning(pattern, dtype):
    verdict = doubt_type(region_of(pattern * 600), np.dtype(dtype))
    assert verdict is None or verdict.likely in (None, *NUMBER_TYPES)
