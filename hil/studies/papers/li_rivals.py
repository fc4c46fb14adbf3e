"""Li, Ng and Han's long prefix against receivers with a short one: Figs. 8 and 9."""

import math
from collections.abc import Mapping

import numpy as np

from hil.studies.papers.figure import SYMBOL_ERRORS, Check, Claim, Curve, Figure, Panel, never_worse
from hil.studies.papers.lab import Lab
from hil.studies.papers.li import SETUP, SLOTS_OPPOSE, SNRS_DB, perfect, snr_panel
from hil.studies.papers.setups import LI_FFT_SIZE, LONG_CP, SHORT_CP, li

# The long prefix gets the same energy for each symbol as the short one.
_POWER_CUT_DB = 10 * math.log10((LI_FFT_SIZE + LONG_CP) / (LI_FFT_SIZE + SHORT_CP))
_SETUP = f"{SETUP} long-cp has cp 35 and 35/67 of the power; the others have cp 3."
_RIVALS = ("cljl", "hl")
_RECEIVERS = ("conventional", *_RIVALS, "long-cp", "joint")
_WORKING_SER = 1e-2

Curves = dict[str, Curve]


def _curve(
    lab: Lab, receiver: str, points: Mapping[float, tuple[float, float]], unit: float = 1
) -> Curve:
    """`points` gives the offset difference and the SNR at each x."""
    cp, cut_db = (LONG_CP, _POWER_CUT_DB) if receiver == "long-cp" else (SHORT_CP, 0)
    scenarios = {x: li(cp, gap, snr - cut_db, unit=unit) for x, (gap, snr) in points.items()}
    return lab.curve(scenarios, receiver, SYMBOL_ERRORS)


def _against_snr(lab: Lab, gap: float) -> Curves:
    return {name: _curve(lab, name, {snr: (gap, snr) for snr in SNRS_DB}) for name in _RECEIVERS}


def _against_difference(lab: Lab, unit: float) -> Curves:
    curves = {}
    for name in _RECEIVERS:
        # The long prefix has narrow peaks, which a coarse grid would misrepresent.
        n_steps = 100 if name == "long-cp" else 20
        points = {n / n_steps: (n / n_steps, 20) for n in range(n_steps + 1)}
        curves[name] = _curve(lab, name, points, unit)
    return curves


def _joint_leads(*panels: Curves) -> Claim:
    return never_worse(
        (curves["joint"], curves[name]) for curves in panels for name in curves if name != "joint"
    )


def figure_8(lab: Lab) -> Figure:
    by_gap = {gap: _against_snr(lab, gap) for gap in (0.1, 0.5)}

    def check(gap: float, snr_db: float, better: str, worse: str, factor: float) -> Check:
        first, second = (by_gap[gap][name].at(snr_db) for name in (better, worse))
        measured = f"{gap} apart: {better} {first:.1e}, {worse} {second:.1e}"
        return Check(factor * first < second, measured)

    floors = {name: min(by_gap[0.5][name].y) for name in _RIVALS}
    claims = [
        Claim(
            "The long prefix is much better than CLJL and HL unless the SNR is very low.",
            "At 24 dB it has less than half their errors.",
            [check(gap, 24, "long-cp", name, 2) for gap in by_gap for name in _RIVALS],
            "Here CLJL and HL solve each word with both transmitters' true phases, which serves "
            "well at small offsets, and the long prefix pays 2.8 dB for its length.",
        ),
        Claim(
            "CLJL and HL fail when the offsets are 0.5 apart.",
            "They never reach 1e-2.",
            [Check(rate > _WORKING_SER, f"{name}: {rate:.1e}") for name, rate in floors.items()],
        ),
        Claim(
            "At small offsets and low SNR, CLJL and HL may be the better.",
            "At 8 dB they have fewer errors.",
            [check(0.1, 8, name, "long-cp", 1) for name in _RIVALS],
        ),
        _joint_leads(*by_gap.values()),
    ]
    panels = [
        snr_panel(f"offsets {gap} subcarriers apart", [*curves.values(), perfect(lab, SHORT_CP)])
        for gap, curves in by_gap.items()
    ]
    return Figure("Against other receivers", _SETUP, panels, claims)


def figure_9(lab: Lab) -> Figure:
    """The paper defines offsets in subcarriers, but parts of it only fit radians a sample."""
    units = {"subcarriers": 1, "radians a sample": LI_FFT_SIZE / (2 * math.pi)}
    readings = {name: _against_difference(lab, unit) for name, unit in units.items()}
    flat, small_only = [], []
    for name, curves in readings.items():
        rates, hl = curves["long-cp"].y, curves["hl"]
        span = f"in {name}: from {rates.min():.1e} to {rates.max():.1e}"
        flat.append(Check(rates.max() < 10 * rates.min(), span))
        limit = hl.x[np.argmax(hl.y > _WORKING_SER)]
        best = hl.y[hl.index(0.3) :].min()
        small_only += [
            Check(best > _WORKING_SER, f"in {name}: at best {best:.1e} from 0.3 on"),
            Check(0.05 < limit <= 0.2, f"in {name}: it first fails at {limit:g}"),
        ]
    claims = [
        Claim(
            "The long prefix is almost independent of the offset difference, from 0 to 1.",
            "Its error rate stays within a factor of ten.",
            flat,
            "Offsets a whole number of subcarriers apart turn alike over one symbol, so no weights "
            "can separate them; in radians a sample that happens every 0.196. " + SLOTS_OPPOSE,
        ),
        Claim(
            "HL works only up to a difference of about 0.1.",
            "It is over 1e-2 at large differences, and first passes that at 0.1 to 0.2.",
            small_only,
            "In subcarriers it lasts about twice as far here, where it cancels sliced decisions. "
            "A tenth of a radian a sample is already half a subcarrier.",
        ),
        _joint_leads(*readings.values()),
    ]
    panels = [
        Panel(f"read as {name}", f"offset difference ({name})", SYMBOL_ERRORS, [*curves.values()])
        for name, curves in readings.items()
    ]
    return Figure("Against the offset difference", f"{_SETUP} 20 dB.", panels, claims)
