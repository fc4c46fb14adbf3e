"""Each paper's conditions. SNRs are the project's: total received power over noise, per sample."""

import math
from collections.abc import Sequence

from hil.studies.config import Channel, Knowledge
from hil.studies.scenario import Scenario
from waveforms.layout import Waveform
from waveforms.relay import Relay, RelayProtocol

LI_FFT_SIZE, LI_TAPS, LI_FIRST_OFFSET = 32, 3, 0.1
SHORT_CP, LONG_CP = 3, 35
SREEDHAR_OFFSETS = (0.1, -0.08, 0.06, 0.12, -0.04, 0.02, 0.01, -0.07)


def li(
    cp: int,
    difference: float | None,
    snr_db: float = 20,
    *,
    delay: int = 1,
    unit: float = 1,
    knowledge: Knowledge = "perfect",
) -> Scenario:
    """Offsets are `difference` apart, in `unit` subcarriers. With None there are no offsets."""
    waveform = Waveform(
        scheme="stbc-ofdm",
        fft_size=LI_FFT_SIZE,
        active_subcarriers=LI_FFT_SIZE,
        cp=cp,
        data_symbols=2,
    )
    offsets = () if difference is None else (LI_FIRST_OFFSET, LI_FIRST_OFFSET + difference)
    cfo_hz = tuple(offset * unit * waveform.spacing_hz for offset in offsets)
    channel = Channel(taps=LI_TAPS, delay_samples=(0, delay))
    return Scenario(waveform, snr_db, channel, cfo_hz, knowledge=knowledge)


def sreedhar(
    protocol: RelayProtocol,
    offsets: Sequence[float],
    snr_db: float = 20,
    *,
    relay_snr_db: float = 35,
    taps: int = 2,
) -> Scenario:
    """One relay for each offset, in subcarriers. `relay_snr_db` is that of a subcarrier in use."""
    waveform = Waveform(
        scheme="sfbc-ofdm",
        transmitters=len(offsets),
        modulation="16qam",
        active_subcarriers=64,
        cp=4,
        data_symbols=1,
    )
    # The source fills only as many subcarriers as the code has symbols.
    relay = Relay(protocol=protocol, snr_db=relay_snr_db + 10 * math.log10(waveform.code.rate))
    cfo_hz = tuple(offset * waveform.spacing_hz for offset in offsets)
    return Scenario(waveform, snr_db, Channel(taps=taps), cfo_hz, relay=relay)


def at_power_per_bit(scenario: Scenario, power_db: float) -> Scenario:
    """Sreedhar's axis: the energy sent for a bit over the noise, half of it by the relays."""
    waveform = scenario.waveform
    bits_per_sample = waveform.constellation.bits_per_symbol * waveform.code.rate
    return scenario.at(power_db + 10 * math.log10(bits_per_sample / 2))


def nasir(
    training_symbols: int, relay_snr_db: float, knowledge: Knowledge = "estimated"
) -> Scenario:
    """The paper's SNR is that of each of the two relays."""
    waveform = Waveform(
        scheme="stbc-single-carrier",
        samples_per_symbol=1,
        training_symbols=training_symbols,
        data_symbols=60,
    )
    snr_db = relay_snr_db + 10 * math.log10(2)
    return Scenario(waveform, snr_db, Channel(random_cfo_cycles=0.5), knowledge=knowledge)
