"""The project's figures on DFT spreading, in Li's set-up: without a channel code, and with one."""

from dataclasses import replace
from typing import Any

import numpy as np

from hil.studies.config import Knowledge
from hil.studies.papers.figure import FRAME_ERRORS, Check, Claim, Curve, Figure, Panel, decibels
from hil.studies.papers.joint import DIFFERENCES, needed, perfect
from hil.studies.papers.lab import Lab
from hil.studies.papers.li import SETUP, TARGET_SER
from hil.studies.papers.setups import SHORT_CP, li
from hil.studies.scenario import Scenario

_OFFSET = "offset difference (subcarriers)"
_CODED_SNR_DB, _CODED_DIFFERENCE, _TARGET_FER = 9, 0.4, 0.02
_CODED_SNRS_DB = range(4, 15, 2)
# Symbols twice as long with twice the bits: the same payload in the same 560 samples.
_SHORT_FRAME = {"cp": SHORT_CP, "data_symbols": 16}
_LONG_FRAME = {"cp": 38, "data_symbols": 8, "modulation": "16qam"}


def _with(scenario: Scenario, **keys: Any) -> Scenario:
    return replace(scenario, waveform=scenario.waveform.replace(**keys))


def _spread_needs(lab: Lab, knowledge: Knowledge) -> Curve:
    plain = [li(SHORT_CP, gap, knowledge=knowledge) for gap in DIFFERENCES.tolist()]
    snrs = lab.snr_needed([_with(each, spreading="dft") for each in plain], "joint", TARGET_SER)
    is_estimated = knowledge == "estimated"
    label = "spread, joint" + ", estimated" * is_estimated
    return Curve(label, "spread", int(is_estimated), DIFFERENCES, *snrs)


def _by(how: str, curve: Curve, most_db: float) -> Claim:
    worst = f"at worst {decibels(curve.y.max())}, at {DIFFERENCES[curve.y.argmax()]:g}"
    return Claim(
        f"With {how} links, spread joint needs less SNR than unspread perfect synchronisation.",
        f"At most {most_db} dB at every difference. That reference needs 18.5 dB.",
        [Check(curve.y.max() <= most_db, worst)],
        is_ours=True,
    )


def uncoded_figure(lab: Lab) -> Figure:
    known, estimated = _spread_needs(lab, "perfect"), _spread_needs(lab, "estimated")
    aligned = [_with(li(SHORT_CP, None), spreading="dft")] * len(DIFFERENCES)
    snrs = lab.snr_needed(aligned, "joint", TARGET_SER)
    own = Curve("spread, perfect synchronisation", "ideal", 2, DIFFERENCES, *snrs)
    ideal, unspread = perfect(lab, SHORT_CP), needed(lab, SHORT_CP, "joint")
    gain, loss = ideal.y[0] - own.y[0], known.y.max() - own.y[0]
    claims = [
        _by("known", known, 17),
        _by("estimated", estimated, 17.5),
        Claim(
            "The gain comes from the spreading, and not from the offsets.",
            "A synchronised link gains 2 dB or more from it, and offsets still cost something.",
            [
                Check(gain >= 2, f"it gains {decibels(gain)}"),
                Check(loss > 0, f"offsets cost it up to {decibels(loss)}"),
            ],
            is_ours=True,
        ),
    ]
    curves = [unspread, ideal, known, estimated, own]
    return Figure(
        "Spreading against perfect synchronisation",
        f"{SETUP} The prefix has 3 samples, and there is no channel code.",
        [Panel("cp 3", _OFFSET, "SNR for a symbol error rate of 1e-3 (dB)", curves, False)],
        claims,
    )


def _coded(receiver: str, spreading: str, difference: float | None, snr_db: float) -> Scenario:
    frame = _LONG_FRAME if receiver == "long-cp" else _SHORT_FRAME
    scenario = replace(li(SHORT_CP, difference, snr_db), common_offset="removed")
    return _with(scenario, **frame, coding="conv-1/2", spreading=spreading)


def _against_offset(lab: Lab, spreading: str) -> dict[str, Curve]:
    def curve(name: str) -> Curve:
        points = {gap: _coded(name, spreading, gap, _CODED_SNR_DB) for gap in DIFFERENCES.tolist()}
        return lab.curve(points, name, FRAME_ERRORS, family=name.replace("pic", "pic:2"))

    return {name: curve(name) for name in ("conventional", "long-cp", "pic", "joint")}


def _against_snr(lab: Lab, spreading: str, difference: float | None) -> Curve:
    points = {float(db): _coded("joint", spreading, difference, db) for db in _CODED_SNRS_DB}
    is_spread, is_aligned = spreading == "dft", difference is None
    label = "spread, " * is_spread + ("perfect synchronisation" if is_aligned else "joint")
    family = "ideal" if is_aligned else "spread" if is_spread else "joint"
    variant = 2 * (is_spread and is_aligned)
    return lab.curve(points, "joint", FRAME_ERRORS, label, family=family, variant=variant)


def _joint_leads(how: str, curves: dict[str, Curve]) -> Check:
    others = [each for name, each in curves.items() if name != "joint"]
    n_worse = sum(int(np.sum(curves["joint"].low > each.high)) for each in others)
    worst = ", ".join(f"{name} {each.y.max():.2g}" for name, each in curves.items())
    return Check(n_worse == 0, f"{how}, at their worst: {worst}")


def coded_figure(lab: Lab) -> Figure:
    plain, spread = _against_offset(lab, "none"), _against_offset(lab, "dft")
    pairs = {
        how: [_against_snr(lab, spreading, difference) for spreading in ("none", "dft")]
        for how, difference in (
            (f"{_CODED_DIFFERENCE} apart", _CODED_DIFFERENCE),
            ("aligned", None),
        )
    }
    gains = {how: first.lag_behind(second, _TARGET_FER) for how, (first, second) in pairs.items()}
    claims = [
        Claim(
            "With a code, and at equal data rates, joint loses the fewest frames.",
            "At no difference does its 95 % interval lie above another receiver's.",
            [_joint_leads("unspread", plain), _joint_leads("spread", spread)],
            is_ours=True,
        ),
        Claim(
            "A code collects the same diversity, and so takes most of spreading's gain.",
            f"At a frame error rate of {_TARGET_FER}, spreading gains joint less than 2 dB.",
            [Check(gain[0] < 2, f"{how}: {decibels(*gain)}") for how, gain in gains.items()],
            is_ours=True,
        ),
    ]
    by_snr = [each for pair in pairs.values() for each in pair]
    return Figure(
        "Coded frames at equal data rates",
        f"{SETUP} Each frame carries 490 bits in 560 samples, with conv-1/2: as QPSK with cp 3, or "
        "for long-cp as 16-QAM with cp 38. The receivers remove the common offset.",
        [
            Panel(f"Unspread, {_CODED_SNR_DB} dB", _OFFSET, FRAME_ERRORS, [*plain.values()]),
            Panel(f"Spread, {_CODED_SNR_DB} dB", _OFFSET, FRAME_ERRORS, [*spread.values()]),
            Panel(f"joint, {_CODED_DIFFERENCE} apart", "SNR (dB)", FRAME_ERRORS, by_snr),
        ],
        claims,
    )
