"""Two-phase relaying: a source broadcasts plain OFDM, then each relay sends its column of the code.

After D. Sreedhar and A. Chockalingam, "Interference Mitigation in Cooperative SFBC-OFDM", EURASIP
Journal on Advances in Signal Processing, 2008, article 125735. Equation numbers are the paper's.
"""

from dataclasses import dataclass
from typing import Annotated, Any, Literal, get_args

import numpy as np

from waveforms.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from waveforms.coding import Decoded
from waveforms.errors import InputError
from waveforms.frames import modulate
from waveforms.layout import Layout, Waveform
from waveforms.settings import Settings, any_spelling
from waveforms.units import Decibels

RelayProtocol = Literal["af", "df"]


class Relay(Settings):
    """The `[relay]` table of a study or a campaign. `snr_db` is that of the source at a relay."""

    protocol: Annotated[RelayProtocol, any_spelling(*get_args(RelayProtocol))] = "df"
    snr_db: Decibels = 35.0


def source_waveform(waveform: Waveform) -> Waveform:
    """What the source broadcasts: the same symbols, each on one subcarrier.

    A user's training and pilots belong to the relays. The source sends our training, and no pilots.
    """
    if waveform.scheme not in ("sfbc-ofdm", "stbc-ofdm"):
        raise InputError(
            f'relays need scheme = "sfbc-ofdm" or "stbc-ofdm" (got "{waveform.scheme}")',
            key="relay",
        )
    keys: dict[str, Any] = {"transmitters": 1, "training_file": None}
    if waveform.scheme == "stbc-ofdm":
        n_subcarriers = len(waveform.subcarriers)
        keys["data_symbols"] = waveform.n_symbols // n_subcarriers
    else:
        n_subcarriers = waveform.block_code.n_symbols
    keys["active_subcarriers"] = n_subcarriers
    if waveform.data_subcarriers or waveform.has_pilots:
        keys["data_subcarriers"] = waveform.subcarriers[:n_subcarriers].tolist()
    return waveform.replace(**keys, pilot_subcarriers=None, pilot_values=None)


def check_protocol(waveform: Waveform, relay: Relay) -> None:
    """Refuse a waveform that such relays cannot send.

    Amplified symbols keep their gains, which must not change between a word's time slots. The
    destination learns the gains from the training, which takes a smooth spectrum to carry them.
    """
    if relay.protocol != "af":
        return
    if waveform.scheme != "sfbc-ofdm":
        raise InputError(
            f'amplifying relays need scheme = "sfbc-ofdm" (got "{waveform.scheme}")', key="relay"
        )
    for key in ("training_file", "data_subcarriers", "pilot_subcarriers", "spreading"):
        if getattr(waveform, key) not in (None, "none"):
            raise InputError(
                f"amplifying relays cannot send a waveform with {key}",
                key="relay",
                fix='use protocol = "df"',
            )


@dataclass(frozen=True, eq=False)
class Forwarded:
    """What the relays send in the second phase."""

    layout: Layout
    data: ComplexArray  # (..., n_relays, data_samples)
    gains: FloatArray | None  # (..., n_relays, source subcarriers), or None if the relays decode
    is_sending: BoolArray  # (..., n_relays)

    def training(self, plain: ComplexArray) -> ComplexArray:
        """The training that goes before the data, from the format's (n_relays, n)."""
        if self.gains is not None:
            return amplify_training(self.layout, plain, self.gains)
        return plain if self.is_sending.all() else plain * self.is_sending[..., None]


def source_gains(source: Layout, taps: ComplexArray, lags: IntArray) -> FloatArray:
    """|H| on each of the source's subcarriers, from a relay's taps (..., n_lags) at `lags`."""
    cycles = np.outer(lags, source.subcarriers) / source.fft_size
    return np.abs(taps @ np.exp(-2j * np.pi * cycles))


def checked(layout: Layout, decoded: Decoded, gains: FloatArray) -> tuple[ComplexArray, FloatArray]:
    """What decoding relays `forward` with a channel code: each payload, encoded afresh.

    A relay whose CRC fails counts as having heard nothing. Its errors would otherwise reach the
    destination as clean symbols, which no SNR there could mend.
    """
    return layout.symbols_of(decoded.bits), gains * decoded.crc_ok[..., None]


def forward(
    layout: Layout,
    protocol: RelayProtocol,
    equalised: ComplexArray,
    gains: FloatArray,
    heard_power: float | None = None,
) -> Forwarded:
    """Turn what each relay heard of the source into its column of the code.

    On each subcarrier a relay hears the source's symbol X through a channel H, in noise Z:

        v = H X + Z                                                                (1)
        "af" sends  exp(-j arg H) v / sqrt(P) = (|H| / sqrt(P)) (v / H)            (2)
        "df" sends  the point X that minimises |v - H X|, the nearest to v / H     (23)

    Each relay then codes its own symbols, and sends its column: (6) and (24).

    `equalised` is v / H, (..., n_relays, n_symbols), and `gains` is |H|, (..., n_relays, source
    subcarriers). `heard_power` is P, the mean of |v|^2. The paper takes it over the fading, which
    fixes the gain. With None it is taken over each frame, as by a relay that holds its power.
    A relay whose gains are all zero heard nothing, and stays silent.

    >>> layout = Layout(scheme="sfbc-ofdm", data_symbols=1)
    >>> sent = forward(layout, "af", np.ones((2, 48)), np.full((2, 48), 0.5), heard_power=4.0)
    >>> sent.data.shape, float(sent.gains[0, 0])
    ((2, 80), 0.25)
    """
    is_sending = np.asarray(gains.any(axis=-1))
    if protocol == "df":
        data = modulate_columns(layout, layout.constellation.nearest(equalised))
        data[~is_sending] = 0
        return Forwarded(layout, data, None, is_sending)
    # This is v, with the channel's phase undone.
    heard = equalised * np.tile(gains.astype(np.float32), equalised.shape[-1] // gains.shape[-1])
    if heard_power is None:
        power = np.mean(np.abs(heard) ** 2, axis=-1, keepdims=True) + np.finfo(np.float32).tiny
    else:
        power = np.float32(heard_power)
    amplified = heard * (1 / np.sqrt(power))
    return Forwarded(
        layout, modulate_columns(layout, amplified), gains / np.sqrt(power), is_sending
    )


def modulate_columns(layout: Layout, symbols: ComplexArray) -> ComplexArray:
    """Each relay's column of the code on its own symbols.

    (..., n_relays, n_symbols) to (..., n_relays, data_samples).
    """
    return np.stack(
        [
            modulate(layout, symbols[..., relay, :])[..., relay, :]
            for relay in range(layout.transmitters)
        ],
        axis=-2,
    )


def gains_by_subcarrier(layout: Layout, gains: FloatArray) -> FloatArray:
    """Move amplifying relays' gains to where the code puts their symbols.

    (..., n_relays, source subcarriers) to (..., n_relays, active_subcarriers). The destination
    sees a relay's channel times this. A cell that the code leaves empty gets a neighbour's gain.
    """
    relays = np.arange(layout.transmitters)[:, None]
    return gains[..., relays, layout.block_code.symbol[:, 0]]


def amplify_training(layout: Layout, training: ComplexArray, gains: FloatArray) -> ComplexArray:
    """Give each relay's training the gains of its data, or the destination could not estimate them.

    `gains` is (..., n_relays, source subcarriers). Returns (..., n_relays, training_samples).
    """
    bins = np.fft.fftfreq(layout.training_samples) * layout.fft_size
    place = np.interp(bins, layout.subcarriers, np.arange(layout.active_subcarriers))
    below, above = np.floor(place).astype(int), np.ceil(place).astype(int)
    on_air = gains_by_subcarrier(layout, gains)
    weights = on_air[..., below] + (place - below) * (on_air[..., above] - on_air[..., below])
    return np.fft.ifft(np.fft.fft(training) * weights).astype(np.complex64)
