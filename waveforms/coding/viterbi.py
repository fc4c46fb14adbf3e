"""Viterbi's algorithm for a terminated code of 64 states whose generators both use both end taps.

State s is reached from s // 2 or from s // 2 + 32. With g the correlation of a step's two ratios
with the outputs on the first way, the second has -g:

    m'[s] = max(m[s // 2] + g, m[s // 2 + 32] - g)

The vector instructions work across the states, so one frame is as fast as many. A step is written
in them directly: as a loop it is so short that the compiler's own checks take most of the time.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from waveforms.arrays import BoolArray, FloatArray, IntArray
from waveforms.jit import kernel

_STATES = 64
_UNREACHED = -1e30
_LINE_BYTES = 64  # Metrics that straddle the cache's lines are slow to read back.


@kernel
def viterbi(llrs: FloatArray, is_sent: BoolArray, signs: FloatArray, bits: IntArray) -> None:
    """Fill `bits`, (n_blocks, n_steps), from the ratios of the outputs that `is_sent` marks."""
    room, choices = np.empty(2 * _STATES, np.float32), np.empty(len(is_sent), np.int64)
    metrics = room[-np.int64(room.ctypes.data) % _LINE_BYTES // 4 :]
    for block in range(len(llrs)):
        for state in range(_STATES):
            metrics[state] = _UNREACHED if state else 0
        at, unknown = 0, np.float32(0)
        for step in range(len(choices)):
            a = llrs[block, at] if is_sent[step, 0] else unknown
            at += is_sent[step, 0]
            b = llrs[block, at] if is_sent[step, 1] else unknown
            at += is_sent[step, 1]
            choices[step] = _step(metrics, signs, a, b)
        state = 0
        for step in range(len(choices) - 1, -1, -1):
            bits[block, step] = state & 1
            state = state >> 1 | (choices[step] >> state & 1) * (_STATES // 2)


@intrinsic
def _step(_: Any, metrics: Any, signs: Any, a: Any, b: Any) -> Any:
    """Update the metrics. Bit s of the result is set if state s is best reached from s // 2 + 32.

    `signs` is (2, 64): (-1)^A and (-1)^B on the way to each state from the lower half.
    """
    vector, index = ir.VectorType(ir.FloatType(), _STATES), ir.IntType(32)

    def lower(context: Any, builder: ir.IRBuilder, _: Any, values: Any) -> ir.Value:
        def row(kind: Any, array: ir.Value, number: int) -> ir.Value:
            data = context.make_array(kind)(context, builder, array).data
            return builder.gep(builder.bitcast(data, vector.as_pointer()), [index(number)])

        def picked(source: ir.Value, picks: list[int]) -> ir.Value:
            return builder.shuffle_vector(source, source, ir.VectorType(index, _STATES)(picks))

        def term(k: int) -> ir.Value:
            ratio = builder.insert_element(vector(None), values[2 + k], index(0))
            own_signs = builder.load(row(signs, values[1], k), align=4)
            return builder.fmul(picked(ratio, [0] * _STATES), own_signs)

        place, gain = row(metrics, values[0], 0), builder.fadd(term(0), term(1))
        old, sources = builder.load(place, align=4), [state // 2 for state in range(_STATES)]
        low = builder.fadd(picked(old, sources), gain)
        high = builder.fsub(picked(old, [each + _STATES // 2 for each in sources]), gain)
        is_high = builder.fcmp_ordered(">", high, low)
        # Taking away the first state's metric keeps them all small, and so precise.
        new = builder.fsub(builder.select(is_high, high, low), picked(old, [0] * _STATES))
        builder.store(new, place, align=4)
        return builder.bitcast(is_high, ir.IntType(_STATES))

    return types.int64(metrics, signs, types.float32, types.float32), lower
