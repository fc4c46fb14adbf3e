"""The project's own figure: what `joint` needs for Li's set-up, with either prefix."""

import numpy as np

from hil.studies.config import Knowledge
from hil.studies.papers.figure import Check, Claim, Curve, Figure, Panel, decibels
from hil.studies.papers.lab import Lab
from hil.studies.papers.li import SETUP, TARGET_SER
from hil.studies.papers.setups import LONG_CP, SHORT_CP, li

DIFFERENCES = np.arange(11) / 10


def needed(lab: Lab, cp: int, receiver: str, knowledge: Knowledge = "perfect") -> Curve:
    scenarios = [li(cp, gap, knowledge=knowledge) for gap in DIFFERENCES.tolist()]
    snr_db, low, high = lab.snr_needed(scenarios, receiver, TARGET_SER)
    is_estimated = knowledge == "estimated"
    label = f"{receiver}, estimated" if is_estimated else receiver
    return Curve(label, receiver, int(is_estimated), DIFFERENCES, snr_db, low, high)


def perfect(lab: Lab, cp: int) -> Curve:
    snrs = lab.snr_needed([li(cp, None)] * len(DIFFERENCES), "long-cp", TARGET_SER)
    return Curve("perfect synchronisation", "ideal", 0, DIFFERENCES, *snrs)


def _close(how: str, curve: Curve, ideal: Curve, most_db: float, mean_db: float) -> Claim:
    loss = curve.y - ideal.y
    worst = f"at worst {decibels(loss.max())}, at {DIFFERENCES[loss.argmax()]:g}"
    return Claim(
        f"With the short prefix and {how} links, joint stays close to perfect synchronisation.",
        f"Within {most_db} dB at every difference, and {mean_db} dB on average.",
        [
            Check(loss.max() <= most_db, worst),
            Check(loss.mean() <= mean_db, f"on average {decibels(loss.mean())}"),
        ],
        is_ours=True,
    )


def figure(lab: Lab) -> Figure:
    ideal, known = perfect(lab, SHORT_CP), needed(lab, SHORT_CP, "joint")
    estimated = needed(lab, SHORT_CP, "joint", "estimated")
    long_cp, joint = (needed(lab, LONG_CP, name) for name in ("long-cp", "joint"))
    lead = (long_cp.y - joint.y)[1:]
    least = f"at least {decibels(lead.min())}, at {DIFFERENCES[1:][lead.argmin()]:g}"
    claims = [
        _close("known", known, ideal, 2.5, 1.5),
        _close("estimated", estimated, ideal, 3.5, 2.5),
        Claim(
            "With the long prefix, joint beats long-cp.",
            "By 2 dB or more at every difference from 0.1 to 1.",
            [Check(lead.min() >= 2, least)],
            is_ours=True,
        ),
    ]
    axes = "offset difference (subcarriers)", "SNR for a symbol error rate of 1e-3 (dB)"
    return Figure(
        "The long prefix's robustness at an ordinary prefix's rate",
        f"{SETUP} Where they are estimated, it is from the default 175 samples of training. A "
        "missing point was not reached by 40 dB.",
        [
            Panel("cp 3: 1.9 times the data rate", *axes, [known, estimated, ideal], False),
            Panel("cp 35", *axes, [long_cp, joint, perfect(lab, LONG_CP)], False),
        ],
        claims,
    )
