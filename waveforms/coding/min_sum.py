"""Layered offset min-sum decoding of a quasi-cyclic LDPC code.

Each bit has a belief, which starts as its log-likelihood ratio. The prototype's rows take turns.
For each bit i of a check, with r_i the check's last message to it and j its other bits:

    q_i = belief_i - r_i
    r_i = prod sign(q_j) max(min |q_j| - offset, 0)
    belief_i = q_i + r_i

The offset makes up for the minimum being more confident than the sum-product rule. It is in nats,
so the ratios must have their true scale. A block ends as soon as all its checks hold.

The vector instructions work across the Z checks of a row, so each block takes only its own number
of iterations. A group's beliefs are stored turned as the last row left them, and repeated, so that
any further turn is a slice.
"""

from typing import NamedTuple

import numpy as np

from waveforms.arrays import FloatArray, IntArray
from waveforms.jit import kernel, leaf

MAX_ITERATIONS = 40
_OFFSET = np.float32(0.5)
_LARGEST_MESSAGE = np.float32(1e4)  # They would otherwise grow without end in a block that fails.
_VECTOR_FLOATS = 32  # Loops over a multiple of this leave no remainder to be done one by one.


class Graph(NamedTuple):
    """The prototype's entries, row by row. Row k has those from firsts[k] up to firsts[k + 1]."""

    firsts: IntArray
    groups: IntArray
    shifts: IntArray


class _State(NamedTuple):
    beliefs: FloatArray  # (n_groups, Z + width), for a width of Z rounded up
    turns: IntArray  # (n_groups,)
    messages: FloatArray  # (n_entries, width)
    least: FloatArray  # (width,) of each check's |q|
    second: FloatArray
    sign: FloatArray
    updated: FloatArray  # one group's beliefs


@kernel
def min_sum(llrs: FloatArray, graph: Graph, bits: IntArray) -> None:
    """Fill `bits` from `llrs`, which are both (n_blocks, n_groups, Z)."""
    n_blocks, n_groups, size = llrs.shape
    width = -(-size // _VECTOR_FLOATS) * _VECTOR_FLOATS
    state = _State(
        np.empty((n_groups, size + width), np.float32),
        np.empty(n_groups, np.int64),
        np.empty((len(graph.groups), width), np.float32),
        np.empty(width, np.float32),
        np.empty(width, np.float32),
        np.empty(width, np.float32),
        np.empty(width, np.float32),
    )
    for block in range(n_blocks):
        _decode_block(llrs[block], graph, state, bits[block])


@leaf
def _decode_block(llrs: FloatArray, graph: Graph, state: _State, bits: IntArray) -> None:
    (n_groups, size), width = llrs.shape, len(state.sign)
    for group in range(n_groups):
        state.turns[group] = 0
        for first in range(0, size + width, size):
            _copy(llrs[group, : size + width - first], state.beliefs[group, first:])
    for entry in range(len(state.messages)):
        for z in range(width):
            state.messages[entry, z] = 0
    for _ in range(MAX_ITERATIONS):
        if _all_checks_hold(graph, state):
            break
        for row in range(len(graph.firsts) - 1):
            _update_row(graph, row, state)
    for group in range(n_groups):
        beliefs = state.beliefs[group, _start(state, group, 0) :]
        for z in range(size):
            bits[group, z] = beliefs[z] < 0


@leaf
def _update_row(graph: Graph, row: int, state: _State) -> None:
    """Between its two passes, the row's `messages` hold q."""
    least, second, sign, updated = state.least, state.second, state.sign, state.updated
    entries, width = range(graph.firsts[row], graph.firsts[row + 1]), len(sign)
    for z in range(width):
        least[z], second[z], sign[z] = _LARGEST_MESSAGE, _LARGEST_MESSAGE, 1
    for entry in entries:
        group = graph.groups[entry]
        beliefs = state.beliefs[group, _start(state, group, graph.shifts[entry]) :]
        messages = state.messages[entry]
        for z in range(width):
            q, lowest, next_lowest, product = beliefs[z] - messages[z], least[z], second[z], sign[z]
            messages[z], sign[z] = q, -product if q < 0 else product
            least[z], second[z] = min(lowest, abs(q)), min(next_lowest, max(lowest, abs(q)))
    for entry in entries:
        beliefs, messages = state.beliefs[graph.groups[entry]], state.messages[entry]
        state.turns[graph.groups[entry]] = graph.shifts[entry]
        for z in range(width):
            q, lowest, next_lowest = messages[z], least[z], second[z]
            others = next_lowest if abs(q) == lowest else lowest
            message = max(others - _OFFSET, np.float32(0)) * sign[z]
            messages[z] = message = -message if q < 0 else message
            updated[z] = q + message
        _copy(updated, beliefs)
        _copy(updated, beliefs[len(beliefs) - width :])


@leaf
def _all_checks_hold(graph: Graph, state: _State) -> bool:
    sign = state.sign
    for row in range(len(graph.firsts) - 1):
        for z in range(len(sign)):
            sign[z] = 1
        for entry in range(graph.firsts[row], graph.firsts[row + 1]):
            group = graph.groups[entry]
            beliefs = state.beliefs[group, _start(state, group, graph.shifts[entry]) :]
            for z in range(len(sign)):
                sign[z] = -sign[z] if beliefs[z] < 0 else sign[z]
        for z in range(len(sign)):
            if sign[z] < 0:
                return False
    return True


@leaf
def _start(state: _State, group: int, shift: int) -> int:
    """Where a group's beliefs begin when they are turned by `shift`."""
    further, size = shift - state.turns[group], state.beliefs.shape[1] - len(state.sign)
    return further + size * (further < 0)


@leaf
def _copy(source: FloatArray, target: FloatArray) -> None:
    for n in range(len(source)):
        target[n] = source[n]
