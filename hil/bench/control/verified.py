"""One capture, with everything needed to trust it or to doubt it."""

import math
from dataclasses import asdict, dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from hil.bench.targets import Command, Targets
from instruments.protocols import RawCapture
from waveforms.arrays import ComplexArray
from waveforms.fading.model import ChannelModel
from waveforms.json_values import to_json_values


@dataclass(frozen=True, eq=False)
class VerifiedCapture:
    # (n, 2) or (antennas, n, 2): exactly `frames` whole frames, from silence to silence.
    iq: NDArray[np.int16]
    full_scale: int
    sample_rate_hz: float
    frames: int
    target: Targets
    commanded: Command
    measured: Targets  # delays are relative to the first transmitter; NaN if not measurable
    antenna_snr_db: tuple[float, ...]
    # A capture too noisy to verify itself is followed by a pilot at the reference SNR. Channels of
    # one instrument keep their relative offsets and delays by design, and need few pilots.
    verified_by: Literal["capture", "pilot", "design"]
    settings: dict[str, dict[str, Any]]
    flags: tuple[str, ...]  # keys of errors.FLAGS; none in a good capture
    retakes: int = 0
    # Where the frames differ: their starts, payloads and fades, named as in docs/storage.md.
    arrays: dict[str, NDArray[Any]] = field(default_factory=dict)
    channel: ChannelModel | None = None  # of the host or the simulator, if either fades
    limited_fades: int = 0
    echo_db: tuple[float, ...] = ()  # over antennas: each path's echoes, against its strongest part
    leakage_to_noise: float = math.nan  # the power beyond the noise in the silence, DC apart

    @property
    def samples(self) -> ComplexArray:
        return RawCapture(self.iq, self.full_scale).samples

    def metadata(self) -> dict[str, Any]:
        """All but the samples, as strict JSON values: what was not measured is None."""
        commanded = ("cfo_hz", "level_dbm", "delay_samples")
        several = {"antenna_snr_db": self.antenna_snr_db} if self.iq.ndim == 3 else {}
        echoes = {"echo_db": self.echo_db} if self.echo_db else {}
        is_seen = self.leakage_to_noise > 0
        leakage = {"leakage_db": 10 * math.log10(self.leakage_to_noise) if is_seen else None}
        fading = {"channel": str(self.channel), "limited_fades": self.limited_fades}
        return to_json_values(
            {
                "frames": self.frames,
                "target": asdict(self.target),
                "commanded": {key: getattr(self.commanded, key) for key in commanded},
                "measured": asdict(self.measured) | several | echoes | leakage,
                "verified_by": self.verified_by,
                "settings": self.settings,
                "flags": self.flags,
                "retakes": self.retakes,
            }
            | (fading if self.channel else {})
        )
