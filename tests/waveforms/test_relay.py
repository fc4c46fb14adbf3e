import numpy as np
import pytest

from waveforms import relay
from waveforms.errors import InputError
from waveforms.frames import build_frame, modulate
from waveforms.layout import Waveform

SFBC = Waveform(scheme="sfbc-ofdm", modulation="16qam", data_symbols=2)


def gaussian(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def cells(waveform, samples):
    bodies = samples.reshape(len(samples), waveform.data_symbols, -1)[..., waveform.cp :]
    return np.fft.fft(bodies, norm="ortho")[..., waveform.subcarriers]


@pytest.mark.parametrize("relays", range(2, 9))
def test_relays_that_hear_perfectly_send_the_ordinary_frame(relays):
    waveform = SFBC.replace(transmitters=relays)
    frame, source = build_frame(waveform), build_frame(relay.source_waveform(waveform))
    assert np.array_equal(source.bits, frame.bits)
    sent = cells(source.waveform, source.samples[:, -source.waveform.data_samples :]).ravel()
    channel = gaussian(np.random.default_rng(1), relays, len(sent))
    symbols = relay.decode_and_forward(
        channel * sent, channel * source.waveform.symbol_gain, waveform.constellation
    )
    forwarded = relay.modulate_columns(waveform, symbols)
    assert np.allclose(forwarded, frame.samples[:, -waveform.data_samples :], atol=1e-6)


def test_amplifying_keeps_the_fade_and_the_noise_and_drops_the_phase():
    rng = np.random.default_rng(2)
    symbols, channel, noise = np.exp(2j * np.pi * rng.random(50_000)), *gaussian(rng, 2, 50_000)
    sent = relay.amplify_and_forward(channel * symbols + 0.5 * noise, channel, 1.25)
    assert np.mean(np.abs(sent) ** 2) == pytest.approx(1, rel=0.02)
    error = sent - np.abs(channel) * symbols / np.sqrt(1.25)
    assert np.mean(np.abs(error) ** 2) == pytest.approx(0.25 / 1.25, rel=0.02)


@pytest.mark.parametrize("relays", [2, 3, 8])
def test_gains_land_on_the_subcarriers_of_their_symbols(relays):
    waveform, rng = SFBC.replace(transmitters=relays), np.random.default_rng(3)
    symbols = gaussian(rng, waveform.n_symbols)
    gains = rng.random((relays, waveform.block_code.n_symbols))
    faded = relay.modulate_columns(waveform, np.tile(gains, waveform.n_blocks) * symbols)
    moved = relay.gains_by_subcarrier(waveform, gains)[:, None]
    plain = cells(waveform, modulate(waveform, symbols))
    assert np.allclose(cells(waveform, faded), moved * plain, atol=1e-5)


def test_other_schemes_are_refused():
    with pytest.raises(InputError, match="sfbc-ofdm"):
        relay.source_waveform(Waveform(scheme="stbc-single-carrier"))
