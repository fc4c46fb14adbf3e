"""What should arrive at the receiver, and what the transmitters are told in order to get it."""

from dataclasses import dataclass

import numpy as np

from waveforms.arrays import FloatArray
from waveforms.errors import InputError

_LISTS = ("cfo_hz", "gain_db", "delay_samples")


@dataclass(frozen=True)
class Targets:
    """One value per transmitter, as seen by the receiver. An empty tuple means zeros.

    Transmitters with equal `gain_db` arrive equally strong. `snr_db` fixes their total; without
    it, gains of zero give the bench's `reference_snr_db`. `level_dbm` instead fixes what leaves
    a transmitter whose gain is zero, so that the SNR follows the path.
    """

    cfo_hz: tuple[float, ...] = ()
    gain_db: tuple[float, ...] = ()
    delay_samples: tuple[float, ...] = ()
    snr_db: float | None = None
    level_dbm: float | None = None

    def __post_init__(self) -> None:
        for key in _LISTS:
            object.__setattr__(self, key, tuple(map(float, getattr(self, key))))

    def filled(self, n_tx: int) -> "Targets":
        """The same targets with every list written out for `n_tx` transmitters."""
        for key in _LISTS:
            if len(getattr(self, key)) not in (0, n_tx):
                raise InputError(
                    f"{key}: needs one value for each of {n_tx} transmitters "
                    f"(got {len(getattr(self, key))})"
                )
        cfo_hz, gain_db, delays = (getattr(self, key) or (0.0,) * n_tx for key in _LISTS)
        return Targets(cfo_hz, gain_db, delays, self.snr_db, self.level_dbm)

    @property
    def relative_delays(self) -> FloatArray:
        return np.subtract(self.delay_samples, self.delay_samples[0])


@dataclass(frozen=True, eq=False)
class Command:
    """One value per transmitter, in the transmitter's own terms."""

    cfo_hz: FloatArray  # from the bench's carrier: the target less the oscillator's own offset
    level_dbm: FloatArray
    delay_samples: FloatArray
    own_cfo_hz: FloatArray  # the oscillator's own offset, which `cfo_hz` cancels
    stretch: FloatArray  # how much longer a period must be to keep pace with the first transmitter
    # The part of `cfo_hz` that the carrier took, once played. The rest is in the samples.
    carried_hz: FloatArray | float = 0.0
