"""What a Gaussian observation of one axis says of the level that was sent.

With x observed and v the variance of the complex error, level a has a chance proportional to
exp(-(x - a)^2 / v). Moments are taken about the nearest level, which keeps them precise.
"""

import numpy as np

from waveforms.arrays import FloatArray
from waveforms.jit import kernel, leaf

_f32 = np.float32  # A bare constant would make a kernel work in double precision.
_CALIBRATION_STEPS, _STILL = 12, 2e-3
# The model's variance counts for as much as this many axes of the frame.
_PRIOR_AXES = 16


@kernel
def level_moments(values: FloatArray, precision: FloatArray, levels: FloatArray) -> FloatArray:
    """Of (n_rows, n) with 1 / v: the nearest level b, E[a - b] and E[(a - b)^2], stacked."""
    out, weights = np.empty((3, *values.shape), _f32), np.empty(values.shape[1], _f32)
    for row in range(len(values)):
        best, first, second = out[0, row], out[1, row], out[2, row]
        _fill_moments(values[row], precision[row], _f32(1), levels, best, first, second, weights)
    return out


@kernel
def likeliest_factors(values: FloatArray, precision: FloatArray, levels: FloatArray) -> FloatArray:
    """For each row, the factor on its variances of `soft.calibrated`."""
    n_rows, n = values.shape
    factors, room = np.ones(n_rows, _f32), np.empty((4, n), _f32)
    best, first, second, weights = room[0], room[1], room[2], room[3]
    for row in range(n_rows):
        x, rho = values[row], precision[row]
        for _ in range(_CALIBRATION_STEPS):
            previous, total = factors[row], _f32(0)
            _fill_moments(x, rho, _f32(1) / previous, levels, best, first, second, weights)
            for k in range(n):
                gap = x[k] - best[k]
                total += (gap * (gap - first[k] - first[k]) + second[k]) * rho[k]
            factors[row] = (2 * total + _PRIOR_AXES) / (n + _PRIOR_AXES)
            if abs(factors[row] - previous) < _STILL * previous:
                break
    return factors


@leaf
def _fill_moments(
    x: FloatArray,
    precision: FloatArray,
    scale: np.float32,
    levels: FloatArray,
    best: FloatArray,
    first: FloatArray,
    second: FloatArray,
    weights: FloatArray,
) -> None:
    lowest, spacing, top = levels[0], levels[1] - levels[0], _f32(len(levels) - 1)
    for k in range(len(x)):
        best[k] = lowest + spacing * min(max(np.rint((x[k] - lowest) / spacing), _f32(0)), top)
        first[k], second[k], weights[k] = 0, 0, 0
    for level in levels:
        for k in range(len(x)):
            gap = level - best[k]
            # Rounding must not part the nearest level from itself.
            gap = gap if abs(gap) > _f32(0.5) * spacing else _f32(0)
            weight = _decay(gap * (gap + _f32(2) * (best[k] - x[k])) * precision[k] * scale)
            weights[k] += weight
            first[k] += weight * gap
            second[k] += weight * gap * gap
    for k in range(len(x)):
        first[k] /= weights[k]
        second[k] /= weights[k]


@leaf
def _decay(nats: np.float32) -> np.float32:
    """exp(-nats) as a short series to the power of 32, which vectorises. Past 30 nats it is 0."""
    t = min(max(nats, _f32(0)), _f32(30)) * _f32(-1 / 32)
    y = _f32(1) + t * (_f32(1) + t * (_f32(1 / 2) + t * (_f32(1 / 6) + t * _f32(1 / 24))))
    y *= y
    y *= y
    y *= y
    y *= y
    return y * y if nats < 30 else _f32(0)
