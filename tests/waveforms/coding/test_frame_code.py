"""Codes fitted to frames, and the waveform's key."""

import hashlib
from typing import get_args

import numpy as np
import pytest
from scipy.special import logsumexp

from waveforms.coding import CODINGS, frame_code, least_coded_bits
from waveforms.coding.demapping import log_likelihood_ratios
from waveforms.constellations import CONSTELLATIONS
from waveforms.errors import InputError
from waveforms.frames import build_frame
from waveforms.keys import Coding
from waveforms.layout import Waveform
from waveforms.metrics import measure_frame

SFBC = {"scheme": "sfbc-ofdm"}


def sure(words):
    return 4 - 8.0 * words


def test_the_key_offers_every_code():
    assert get_args(Coding) == ("none", *CODINGS)


@pytest.mark.parametrize("name", CODINGS)
@pytest.mark.parametrize("more", [0, 1, 2, 3, 700, 2700])
def test_a_frame_of_any_size_carries_its_payload(name, more):
    code = frame_code(name, least_coded_bits(name) + more)
    bits = np.random.default_rng(1).integers(2, size=(2, 3, code.n_payload_bits))
    words = code.encode(bits)
    decoded = code.decode(sure(words))
    assert words.shape == (2, 3, code.n_coded_bits)
    assert np.array_equal(decoded.bits, bits) and decoded.crc_ok.all()
    assert code.n_padding_bits < (2 if name.startswith("conv") else 648)


@pytest.mark.parametrize("name", CODINGS)
def test_the_interleaver_spreads_a_lost_stretch_of_the_frame(name):
    code = frame_code(name, 4000)
    bits = np.random.default_rng(2).integers(2, size=code.n_payload_bits)
    llrs = sure(code.encode(bits))
    llrs[1000:1160] = np.nan
    assert np.array_equal(code.decode(llrs).bits, bits)


@pytest.mark.parametrize("name", ["conv-1/2", "ldpc-1/2"])
def test_noise_and_silence_fail_the_crc_and_do_not_pass_for_zeros(name):
    code = frame_code(name, 700)
    llrs = np.random.default_rng(3).normal(size=(50, 700))
    llrs[0], llrs[1], llrs[2] = 0, np.inf, -np.inf
    decoded = code.decode(llrs)
    assert not decoded.crc_ok.any()
    assert decoded.bits[0].mean() == pytest.approx(0.5, abs=0.1)
    assert code.encode(np.zeros(code.n_payload_bits)).mean() == pytest.approx(0.5, abs=0.1)


def test_the_bits_on_the_air_never_change():
    """A run stores payloads, and its replay encodes them again."""
    digest = hashlib.sha256()
    for name in CODINGS:
        for n_bits in (701, 3300):
            code = frame_code(name, n_bits)
            digest.update(code.encode(np.arange(code.n_payload_bits) % 3 == 0).tobytes())
    assert digest.hexdigest()[:16] == "2e6255e396793b16"


@pytest.mark.parametrize("modulation", CONSTELLATIONS)
def test_the_ratios_are_those_of_the_definition(modulation):
    rng, constellation = np.random.default_rng(4), CONSTELLATIONS[modulation]
    mean, variance = rng.normal(size=(500, 2)) @ [1, 1j], 10 ** rng.uniform(-3, 1, 500)
    metrics = -(np.abs(mean[:, None] - constellation.points) ** 2) / variance[:, None]
    bits = constellation.to_bits(np.arange(len(constellation.points))[:, None])
    expected = [
        logsumexp(metrics[:, bit == 0], axis=1) - logsumexp(metrics[:, bit == 1], axis=1)
        for bit in bits.T
    ]
    found = log_likelihood_ratios(mean, variance, constellation)
    assert found == pytest.approx(np.transpose(expected).ravel(), rel=1e-4, abs=2e-3)


@pytest.mark.parametrize(
    "keys",
    [
        SFBC,
        {"scheme": "stbc-ofdm", "transmitters": 3, "modulation": "16qam"},
        {"scheme": "stbc-single-carrier"},
        {"scheme": "multiplexed-ofdm", "modulation": "bpsk"},
    ],
)
def test_a_frame_that_is_too_small_is_refused_with_the_size_that_would_do(keys):
    step = Waveform(**keys).data_symbols // Waveform(**keys).n_blocks
    with pytest.raises(InputError, match="ldpc-3/4 needs 648 bits") as raised:
        Waveform.parse(keys | {"coding": "LDPC 3/4", "data_symbols": step})
    enough = int(raised.value.fix.split()[3])
    assert Waveform(**keys, coding="ldpc-3/4", data_symbols=enough).n_bits > 0
    with pytest.raises(InputError):
        Waveform.parse(keys | {"coding": "ldpc-3/4", "data_symbols": enough - step})


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (SFBC | {"coding": "conv-5/6"}, "coding: unknown value"),
        (SFBC | {"payload_file": np.ones(1536)}, "746 bits in one row before conv-1/2"),
        (SFBC | {"payload_file": np.ones(746) * 1j}, "bits to encode"),
        ({"scheme": "multiplexed-ofdm", "payload_file": np.ones((746, 2))}, "transpose"),
    ],
)
def test_what_cannot_be_coded_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        Waveform.parse({"coding": "conv-1/2"} | keys)


def test_each_stream_is_coded_by_its_own_transmitter():
    payload = np.zeros((2, 746), np.uint8)
    first = Waveform(scheme="multiplexed-ofdm", coding="conv-1/2", payload_file=payload)
    payload[1, 5] = 1
    frames = build_frame(first), build_frame(first.replace(payload_file=payload))
    assert np.array_equal(frames[1].bits, payload.ravel())
    assert (frames[0].samples != frames[1].samples).any(axis=1).tolist() == [False, True]


def test_the_metrics_account_for_every_bit():
    metrics = measure_frame(build_frame(Waveform(**SFBC, coding="ldpc-2/3", data_symbols=35)))
    assert metrics.bits_per_frame == 3240 * 2 // 3 - 16
    assert metrics.describe()["coding"] == (
        "ldpc-2/3, 1 x 1296 + 1 x 1944 of 3360 bits: 2144 payload, 16 CRC, 1080 parity, 120 padding"
    )
    assert "coding" not in Waveform(**SFBC, coding="none").model_dump()


def test_a_users_signal_has_no_bits_to_code():
    signal = Waveform(scheme="samples", samples_file=np.ones(99) * 1j, coding="ldpc-1/2")
    assert (signal.n_bits, measure_frame(build_frame(signal)).coding) == (0, None)
