"""Detectors that combine each code word by itself, and then cancel what the others leaked into it.

All are stages of one recursion. With L the demodulator and combiner, y = A s + noise the exact
model, and d the previous stage's decisions (zero at first),

    mean = d + L (y - A d),    so that    mean - s = (L A - I) (s - d) + L noise.

The second form gives the variance: L's noise gain, and the interference that remains.
"""

import numpy as np

from hil.receivers.detection.soft import SoftSymbols, decision_doubt, interference_power
from hil.receivers.models.block_group import BlockGroup
from waveforms.arrays import BoolArray, ComplexArray, FloatArray


def conventional(group: BlockGroup, with_variance: bool) -> SoftSymbols:
    """Remove the offset that the transmitters have in common, and combine as if none were left.

    It is Li's conventional receiver and the first of Sreedhar's stages: mean = L y.
    """
    return _first_stage(group, with_variance, matched=False)


def pic(group: BlockGroup, with_variance: bool, n_stages: int) -> SoftSymbols:
    """Parallel interference cancellation: Sreedhar's Algorithms 1 and 2.

    The paper rebuilds the interference within a word and that between subcarriers separately, from
    its (22). Here y - A d takes out both at once. The decisions are sliced, which converges faster
    than the unsliced symbols in print.
    """
    soft, previous = conventional(group, with_variance), None
    combiner = group.combiner(matched=False)
    for _ in range(n_stages - 1):
        decisions = group.layout.constellation.nearest(soft.mean)
        mean, variance = soft.mean, _variance_after(group, soft, matched=False)
        # A frame whose decisions have not changed would come out the same again.
        changed = None if previous is None else _differ(decisions, previous)
        if changed is None or changed.all():
            mean = combiner.combine(decisions)
        elif changed.any():
            mean[changed] = combiner.combine(decisions, changed.nonzero()[0])
        soft, previous = SoftSymbols(mean, variance), decisions
    return soft


def cljl(group: BlockGroup, with_variance: bool) -> SoftSymbols:
    """Undo each transmitter's offset in its own branch of the combiner.

    This is Li's baseline [21], after Choi, Lee, Jung and Lee, 2000. Their circular convolution
    after the FFT equals this turning of the samples before it. Their transmitters had subcarriers
    of their own. Here they share them, so each word is solved from all the branches.
    """
    return _first_stage(group, with_variance, matched=True)


def hl(group: BlockGroup, with_variance: bool) -> SoftSymbols:
    """`cljl`, and one stage of cancellation: Li's baseline [22], after Huang and Letaief, 2005."""
    first = cljl(group, with_variance)
    mean = group.combiner(matched=True).combine(group.layout.constellation.nearest(first.mean))
    return SoftSymbols(mean, _variance_after(group, first, matched=True))


def _differ(first: ComplexArray, second: ComplexArray) -> BoolArray:
    """By frame. NumPy compares integers several times faster than complex numbers."""
    return (first.view(np.int64) != second.view(np.int64)).any(axis=(1, 2))


def _first_stage(group: BlockGroup, with_variance: bool, matched: bool) -> SoftSymbols:
    variance = _variance(group, 1.0, matched) if with_variance else None
    return SoftSymbols(group.combiner(matched=matched).combine(), variance)


def _variance_after(group: BlockGroup, previous: SoftSymbols, matched: bool) -> FloatArray | None:
    if previous.variance is None:
        return None
    return _variance(group, decision_doubt(previous, group.layout.constellation), matched)


def _variance(group: BlockGroup, doubt: FloatArray | float, matched: bool) -> FloatArray:
    combiner = group.combiner(matched=matched)
    noise = group.noise_power[:, None, None] * combiner.noise_gain()
    return noise + interference_power(group, combiner, doubt)
