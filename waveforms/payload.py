"""Read a user's own payload, given as bits or as constellation points."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from waveforms.arrays import ComplexArray, IntArray
from waveforms.constellations import CONSTELLATIONS, Constellation

# In level spacings. Two decimals in a text file stay within it, and no other constellation does.
_TOLERANCE = 0.03


def payload_labels(
    values: NDArray[Any], modulation: str, n_streams: int, n_symbols: int, data_symbols: int
) -> IntArray:
    """The label of each of a frame's `n_symbols`, in the order sent. Streams take turns.

    `values` is (n,) or (n_streams, n). A `ValueError` says what is wrong with it.

    >>> payload_labels(np.array([[0, 1, 1, 1], [0, 0, 1, 0]], np.uint8), "qpsk", 2, 4, 1)
    array([1, 0, 3, 2], dtype=uint8)
    """
    constellation, are_bits = CONSTELLATIONS[modulation], values.dtype == np.uint8
    rows = values.reshape(1, -1) if values.size == max(values.shape) else values
    n_wanted = n_symbols // n_streams * (constellation.bits_per_symbol if are_bits else 1)
    if rows.shape != (n_streams, n_wanted):
        kind = "bits" if are_bits else "points"
        wanted = f"{n_wanted} {kind} in one row"
        if n_streams > 1:
            wanted = f"a row of {n_wanted} {kind} for each of the {n_streams} transmitters"
        fitting, rest = divmod(rows.shape[1] * data_symbols, n_wanted)
        hint = f"; that fits data_symbols = {fitting}" * (len(rows) == n_streams and not rest)
        hint += "; transpose it" * (rows.shape == (n_wanted, n_streams))
        raise ValueError(f"the frame takes {wanted}, and this has shape {values.shape}{hint}")
    labels = constellation.to_labels(rows) if are_bits else _labels_of(rows, modulation)
    return labels.T.ravel()


def bits_to_encode(values: NDArray[Any], coding: str, n_streams: int, n_bits: int) -> IntArray:
    """The `n_bits` that go into a channel code, one stream after another."""
    if values.dtype != np.uint8:
        raise ValueError(
            f'with coding = "{coding}" it must be the bits to encode, and these are not bits; '
            'for points that are already coded, set coding = "none"'
        )
    rows = values.reshape(1, -1) if values.size == max(values.shape) else values
    if rows.shape != (n_streams, n_wanted := n_bits // n_streams):
        wanted = f"{n_wanted} bits in one row"
        if n_streams > 1:
            wanted = f"a row of {n_wanted} bits for each of the {n_streams} transmitters"
        hint = "; transpose it" * (rows.shape == (n_wanted, n_streams))
        raise ValueError(
            f"the frame takes {wanted} before {coding}, and this has shape {values.shape}{hint}"
        )
    return rows.ravel()


def _labels_of(points: ComplexArray, modulation: str) -> IntArray:
    constellation = CONSTELLATIONS[modulation]
    astray = _are_astray(points, constellation)
    if not astray.any():
        return constellation.decide(points)
    first = int(astray.argmax())
    raise ValueError(
        f"value {first} ({points.flat[first]:.3g}) is not a point of {modulation}: "
        + _advice(points, constellation)
    )


def _are_astray(points: ComplexArray, constellation: Constellation) -> NDArray[np.bool_]:
    return np.abs(points - constellation.nearest(points)) > _TOLERANCE * constellation.spacing


def _advice(points: ComplexArray, wanted: Constellation) -> str:
    # Tools often leave the levels at 1, 3, 5 and 7.
    scale = 2 / wanted.spacing
    if not _are_astray(points / scale, wanted).any():
        return f"divide the points by sqrt({scale**2:.0f}), for a mean energy of 1"
    for name, other in CONSTELLATIONS.items():
        if not _are_astray(points, other).any():
            return f'they fit modulation = "{name}"'
    return "give bits, or points of unit mean energy"
