"""Li, Ng and Han's long prefix on its own: Figs. 4 to 7."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from hil.studies.papers.figure import (
    SYMBOL_ERRORS,
    Check,
    Claim,
    Curve,
    Figure,
    Panel,
    decibels,
    never_worse,
)
from hil.studies.papers.lab import Lab
from hil.studies.papers.setups import LI_FFT_SIZE, LI_TAPS, LONG_CP, li
from hil.studies.scenario import Scenario

SETUP = "Alamouti over two OFDM symbols, 32 subcarriers, QPSK, three Rayleigh taps, all known."
SNRS_DB = (0, 4, 8, 12, 16, 20, 24, 28)
TARGET_SER = 1e-3
SLOTS_OPPOSE = (
    "Cancelling the offsets leaves each transmitter a phase that advances from symbol to symbol, "
    "so the code is no longer orthogonal. Where the two advances are half a cycle apart, a word "
    "cannot be solved linearly whenever the links are about equally strong."
)


def against_snr(
    lab: Lab, scenario: Scenario, receiver: str, detail: str = "", variant: int = 0
) -> Curve:
    label = f"{receiver}, {detail}" if detail else receiver
    points = {snr_db: scenario.at(snr_db) for snr_db in map(float, SNRS_DB)}
    lab = lab.deeper if receiver == "long-cp" else lab
    return lab.curve(points, receiver, SYMBOL_ERRORS, label, variant=variant)


def perfect(lab: Lab, cp: int) -> Curve:
    """No offsets, with the energy of every clean sample of the prefix."""
    curve = against_snr(lab, li(cp, None), "long-cp")
    return replace(curve, label="perfect synchronisation", family="ideal")


def snr_panel(title: str, curves: Sequence[Curve]) -> Panel:
    return Panel(title, "SNR (dB)", SYMBOL_ERRORS, curves)


def _three_receivers(lab: Lab, cases: dict[str, Scenario]) -> list[list[Curve]]:
    return [
        [against_snr(lab, case, name, detail, n) for n, (detail, case) in enumerate(cases.items())]
        for name in ("conventional", "long-cp", "joint")
    ]


def _within_3_db(curves: Sequence[Curve], ideal: Curve) -> Claim:
    losses = {each.label: each.lag_behind(ideal, TARGET_SER) for each in curves}
    return Claim(
        "The long prefix loses less than 3 dB against perfect synchronisation.",
        "At a symbol error rate of 1e-3, within the margin.",
        [
            Check(loss - margin < 3, f"{label}: {decibels(loss, margin)}")
            for label, (loss, margin) in losses.items()
        ],
        SLOTS_OPPOSE,
    )


def _conventional_fails(curves: Sequence[Curve]) -> Claim:
    return Claim(
        "A conventional receiver does not work, even with the long prefix.",
        "It never reaches 1e-3.",
        [Check(min(each.y) > TARGET_SER, f"{each.label}: {min(each.y):.1e}") for each in curves],
    )


def figure_4(lab: Lab) -> Figure:
    cases = {f"delay {d}": li(LI_FFT_SIZE + LI_TAPS - 1 + d, 0.1, delay=d) for d in (3, 5, 7)}
    conventional, long_cp, joint = _three_receivers(lab, cases)
    ideal = perfect(lab, LONG_CP)
    spread_db = float(np.ptp([each.reaches(TARGET_SER) for each in long_cp]))
    independent = Claim(
        "The delay between the transmitters makes no difference.",
        "The SNRs needed for 1e-3 lie within 1 dB.",
        [Check(spread_db < 1, f"they lie within {decibels(spread_db)}")],
    )
    return Figure(
        "Delay between the transmitters",
        f"{SETUP} Offsets of 0.1 and 0.2 subcarriers; the prefix is 34 samples plus the delay.",
        [snr_panel("", [*conventional, *long_cp, *joint, ideal])],
        [
            independent,
            _within_3_db(long_cp, ideal),
            _conventional_fails(conventional),
            never_worse(zip(joint * 2, conventional + long_cp, strict=True)),
        ],
    )


def figure_5(lab: Lab) -> Figure:
    two, three = (
        _three_receivers(lab, {f"{gap} apart": li(cp, gap) for gap in (0.3, 0.5)})
        for cp in (LONG_CP, LONG_CP + LI_FFT_SIZE)
    )
    ideal = perfect(lab, LONG_CP)
    needed = {
        short.label: [each.reaches(TARGET_SER) for each in (short, longer)]
        for short, longer in zip(two[1], three[1], strict=True)
    }
    third_copy = Claim(
        "A third copy of the symbol gives almost the same result.",
        "The SNR needed for 1e-3 moves by less than 2 dB, about what the copy's energy is worth.",
        [
            Check(abs(a - b) < 2, f"{label}: {decibels(a)} with two, {decibels(b)} with three")
            for label, (a, b) in needed.items()
        ],
        "A longer symbol changes the phase between the code's two slots, and so moves the bad "
        "offset differences: from 0.24 and 0.72 subcarriers to 0.16, 0.48 and 0.81.",
    )
    longest = perfect(lab, LONG_CP + LI_FFT_SIZE)
    return Figure(
        "Large offsets",
        f"{SETUP} Offset differences in subcarriers; one sample of delay.",
        [
            snr_panel("cp 35: two copies", [*two[0], *two[1], *two[2], ideal]),
            snr_panel("cp 67: three copies", [*three[0], *three[1], *three[2], longest]),
        ],
        [
            _within_3_db(two[1], ideal),
            _conventional_fails(two[0]),
            third_copy,
            never_worse(zip(two[2] + three[2], two[1] + three[1], strict=True)),
        ],
    )


def figure_6(lab: Lab) -> Figure:
    prefixes = (3, 11, 19, 27, LONG_CP)
    long_cp, joint = (
        [
            replace(against_snr(lab, li(cp, 0.1), name), label=f"cp {cp}", family=f"step {n}")
            for n, cp in enumerate(prefixes)
        ]
        for name in ("long-cp", "joint")
    )
    shortest, longest, n = long_cp[0], long_cp[-1], long_cp[0].index(20)
    setbacks = [b.label for a, b in pairwise(long_cp) if b.low[n] > a.high[n]]
    rates = ", ".join(f"{each.y[n]:.1e}" for each in long_cp)
    improves = Claim(
        "Mitigation improves as the prefix grows.",
        "At 20 dB the longest is better than the shortest, and no step is worse, by the intervals.",
        [
            Check(longest.high[n] < shortest.low[n], f"from cp 3 to cp 35: {rates}"),
            Check(not setbacks, f"steps that are worse: {', '.join(setbacks) or 'none'}"),
        ],
        "A partial prefix repairs only the samples that it repeats, while the longer symbol turns "
        "the code's two slots further against each other.",
    )
    residues = [
        10 * np.log10(each.error_energy / each.symbols)
        for each in lab.scores([li(cp, 0.1, snr_db=80) for cp in prefixes[-2:]], "long-cp")
    ]
    complete = Claim(
        "Cancellation becomes complete when the prefix holds a whole clean copy.",
        "Without noise, the error vector falls by 20 dB or more from cp 27 to cp 35.",
        [Check(residues[0] - residues[1] > 20, "from {:.0f} dB to {:.0f} dB".format(*residues))],
    )
    return Figure(
        "Length of the prefix",
        f"{SETUP} Offsets 0.1 subcarriers apart; one sample of delay.",
        [snr_panel("long-cp", long_cp), snr_panel("joint", joint)],
        [improves, complete, never_worse(zip(joint, long_cp, strict=True))],
    )


def figure_7(lab: Lab) -> Figure:
    errors, exact = (0, 0.01, 0.02, 0.04, 0.06, 0.08, 0.1), li(LONG_CP, 0.1)
    wrong = {x: replace(exact, cfo_error_hz=x * exact.waveform.spacing_hz) for x in errors}
    long_cp, joint = (
        [
            lab.curve(
                {x: scenario.at(snr_db) for x, scenario in wrong.items()},
                name,
                SYMBOL_ERRORS,
                f"{name}, {snr_db} dB",
                variant=n,
            )
            for n, snr_db in enumerate((15, 20, 25))
        ]
        for name in ("long-cp", "joint")
    )
    robust = Claim(
        "Small errors in the offsets, such as published estimators leave, do little harm.",
        "Errors of up to 0.01 subcarriers less than double the error rate.",
        [
            Check(
                each.at(0.01) <= 2 * each.at(0), f"{each.label}: {each.y[0]:.1e} to {each.y[1]:.1e}"
            )
            for each in long_cp
        ],
    )
    axis = "largest error in each offset (subcarriers)"
    return Figure(
        "Errors in the offsets",
        f"{SETUP} cp 35; offsets 0.1 subcarriers apart. The receiver is told each with a uniform "
        "error, and each link's true phase in the middle of the block.",
        [Panel("", axis, SYMBOL_ERRORS, [*long_cp, *joint])],
        [robust, never_worse(zip(joint, long_cp, strict=True))],
    )
