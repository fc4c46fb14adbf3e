"""An oscillator with an error that wanders. It sets a radio's carrier and its sample clock."""

import math
from dataclasses import dataclass

import numpy as np

from instruments.sim.config import Simulation

_WANDER_PERIOD_S = (150.0, 400.0)


@dataclass(frozen=True)
class Crystal:
    """Fractional frequency error: offset + swing * sin(rate * t + phase)."""

    offset: float = 0.0
    swing: float = 0.0
    rate_rad_per_s: float = 1.0
    phase_rad: float = 0.0

    @classmethod
    def draw(cls, simulation: Simulation, rng: np.random.Generator) -> "Crystal":
        if simulation.ideal:
            return cls()
        rate = 2 * math.pi / rng.uniform(*_WANDER_PERIOD_S)
        return cls(
            offset=1e-6 * simulation.crystal_ppm * rng.uniform(-1, 1),
            swing=1e-6 * simulation.drift_ppm_per_s / rate,
            rate_rad_per_s=rate,
            phase_rad=rng.uniform(0, 2 * math.pi),
        )

    def mean_error(self, start_s: float, stop_s: float) -> float:
        """The fractional error averaged over an interval, which may be empty."""
        half_angle = self.rate_rad_per_s * (stop_s - start_s) / 2
        middle = self.rate_rad_per_s * (start_s + stop_s) / 2 + self.phase_rad
        shrink = math.sin(half_angle) / half_angle if half_angle else 1.0
        return self.offset + self.swing * math.sin(middle) * shrink
