"""Sreedhar and Chockalingam's relays: Figs. 4 to 6 amplify, and Figs. 7 to 9 decode."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise

import numpy as np

from hil.studies.papers.figure import (
    BIT_ERRORS,
    Check,
    Claim,
    Curve,
    Figure,
    Panel,
    decibels,
    first_crossing,
    never_worse,
)
from hil.studies.papers.lab import Lab
from hil.studies.papers.setups import SREEDHAR_OFFSETS, at_power_per_bit, sreedhar
from hil.studies.scenario import Scenario
from waveforms.relay import RelayProtocol

_SETUP = "64 subcarriers, 16-QAM, two equal Rayleigh taps on every link, all known."
_POWERS_DB = range(0, 37, 3)
_RELAY_COUNTS = (2, 3, 4, 8)
_TARGET_BER = 1e-2
_STAGES = {"pic:1": "no cancellation", "pic:2": "pic, 2 stages", "pic:3": "pic, 3 stages"}
_NAMES = {"af": "amplifying", "df": "decoding"}
_FLOOR_NEAR_TARGET = (
    "Without cancellation the curve flattens out close to 1e-2, so the gain read at that rate "
    "swings by many decibels with small changes in the floor."
)

Curves = dict[str, Curve]


def _compare(lab: Lab, points: Mapping[float, Scenario]) -> Curves:
    curves = {name: lab.curve(points, name, BIT_ERRORS, label) for name, label in _STAGES.items()}
    curves["joint"] = lab.curve(points, "joint", BIT_ERRORS)
    flat = {
        x: replace(each, cfo_hz=(), channel=each.channel.replace(taps=1))
        for x, each in points.items()
    }
    alone = {x: each.without_cooperation() for x, each in points.items()}
    for family, label, scenarios in (
        ("ideal", "flat fading, no offsets", flat),
        ("alone", "non-cooperative OFDM", alone),
    ):
        curves[family] = lab.deeper.curve(scenarios, "pic:1", BIT_ERRORS, label, family=family)
    return curves


def _against_power(lab: Lab, protocol: RelayProtocol, n_relays: int) -> Curves:
    scenario = sreedhar(protocol, SREEDHAR_OFFSETS[:n_relays])
    return _compare(lab, {power: at_power_per_bit(scenario, power) for power in _POWERS_DB})


def _against_relays(lab: Lab, protocol: RelayProtocol) -> Curves:
    scenarios = {
        n: sreedhar(protocol, SREEDHAR_OFFSETS[:n], relay_snr_db=45) for n in _RELAY_COUNTS
    }
    return _compare(lab, {n: at_power_per_bit(each, 18) for n, each in scenarios.items()})


def _power_figure(protocol: RelayProtocol, n: int, curves: Curves, claims: list[Claim]) -> Figure:
    offsets = ", ".join(map(str, SREEDHAR_OFFSETS[:n]))
    return Figure(
        f"{n} {_NAMES[protocol]} relays",
        f"{_SETUP} Offsets {offsets} subcarriers; 35 dB at the relays.",
        [Panel("", "transmit power per bit (dB)", BIT_ERRORS, [*curves.values()])],
        [_worse_than_alone(curves), *claims, _joint_leads(curves)],
    )


def _joint_leads(curves: Curves) -> Claim:
    return never_worse((curves["joint"], curves[name]) for name in _STAGES)


def _never_above(lower: Curve, upper: Curve) -> list[Check]:
    """The points at which the intervals allow that order, and those at which they do not."""
    above = lower.low > upper.high
    checks = [] if above.all() else [Check(True, f"at {np.sum(~above)} of {len(above)} points")]
    if above.any():
        where = ", ".join(f"{x:g}" for x in lower.x[above])
        times = np.max(lower.y[above] / np.maximum(upper.y[above], 1 / max(upper.trials)))
        checks.append(Check(False, f"not at {where}, by a factor of up to {times:.1f}"))
    return checks


def _worse_than_alone(curves: Curves) -> Claim:
    return Claim(
        "Without cancellation, cooperation is worse than none.",
        "Its interval does not lie below that of non-cooperative OFDM.",
        _never_above(curves["alone"], curves["pic:1"]),
        "There the relays' diversity is worth more than the interference costs.",
    )


def _gain(curves: Curves, text: str, least_db: float, most_db: float = np.inf) -> Claim:
    gain_db = curves["pic:1"].reaches(_TARGET_BER) - curves["pic:3"].reaches(_TARGET_BER)
    floor = f"the floor without is {curves['pic:1'].y[-1]:.1e}"
    gain = f"{gain_db:.1f} dB" if np.isfinite(gain_db) else "unbounded"
    wanted = f"{least_db} to {most_db} dB" if np.isfinite(most_db) else f"over {least_db} dB"
    return Claim(
        f"At a bit error rate of 1e-2, three stages gain {text}.",
        f"The gain is {wanted}.",
        [Check(least_db <= gain_db <= most_db, f"{gain}; {floor}")],
        _FLOOR_NEAR_TARGET,
    )


def _near_ideal(curves: Curves) -> Claim:
    loss_db = curves["pic:3"].reaches(_TARGET_BER) - curves["ideal"].reaches(_TARGET_BER)
    return Claim(
        "Three stages come within about 0.5 dB of cooperation without interference.",
        "Within 1 dB at 1e-2.",
        [Check(loss_db < 1, decibels(loss_db))],
    )


def _crossover(curves: Curves, claimed_db: float) -> Claim:
    ideal, alone = curves["ideal"], curves["alone"]
    power_db = first_crossing(ideal.x, np.array([ideal.at(x) / alone.at(x) for x in ideal.x]))
    return Claim(
        f"Ideal cooperation overtakes non-cooperative OFDM at about {claimed_db} dB.",
        "Within 3 dB of that.",
        [Check(abs(power_db - claimed_db) <= 3, decibels(power_db))],
        "The noise that the relays forward flattens the ideal curve, so the two meet at a shallow "
        "angle and a small shift of either moves the crossing far.",
    )


def _decoding_is_better(decoding: Curves, amplifying: Curves) -> Claim:
    return Claim(
        "Decoding relays do better than amplifying ones.",
        "With three stages, their interval does not lie above the other's.",
        _never_above(decoding["pic:3"], amplifying["pic:3"]),
        "A decoding relay forwards its own errors at full power, which sets a floor. An amplifying "
        "relay sends a faded subcarrier weakly, and the destination knows to discount it.",
    )


def _relays_figure(protocol: RelayProtocol, curves: Curves, *more: Claim) -> Figure:
    best, ideal = curves["pic:3"], curves["ideal"]
    third, later = best.at(2) / best.at(3), (best.at(4) / best.at(8)) ** (1 / 4)
    claims = [
        _worse_than_alone(curves),
        Claim(
            "Cancellation approaches the ideal for every number of relays.",
            "Three stages have less than 1.5 times its errors.",
            [
                Check(best.at(n) < 1.5 * ideal.at(n), f"{n}: {best.at(n) / ideal.at(n):.2f} times")
                for n in _RELAY_COUNTS
            ],
            "A longer code spans more subcarriers, over which the channel is less flat, and wrong "
            "decisions in the first stage are then cancelled wrongly in the next.",
        ),
        Claim(
            "More relays do better.",
            "With three stages, each step has fewer errors.",
            [
                Check(best.at(b) < best.at(a), f"{a}: {best.at(a):.1e}; {b}: {best.at(b):.1e}")
                for a, b in pairwise(_RELAY_COUNTS)
            ],
            "Each relay adds interference as well as diversity, and more than three stages remove.",
        ),
        Claim(
            "The returns diminish.",
            "Past the fourth, each relay divides the errors by less than the third did.",
            [Check(later < third, f"by {later:.2f}, against {third:.2f}")],
        ),
    ]
    return Figure(
        f"Number of {_NAMES[protocol]} relays",
        f"{_SETUP} Offsets {', '.join(map(str, SREEDHAR_OFFSETS))} subcarriers; 45 dB at the "
        "relays; 18 dB of transmit power per bit.",
        [Panel("", "relays", BIT_ERRORS, [*curves.values()])],
        [*claims, *more, _joint_leads(curves)],
    )


def figure_4(lab: Lab) -> Figure:
    curves = _against_power(lab, "af", 2)
    claims = [_gain(curves, "12 dB", 10, 14), _near_ideal(curves), _crossover(curves, 24)]
    return _power_figure("af", 2, curves, claims)


def figure_5(lab: Lab) -> Figure:
    curves = _against_power(lab, "af", 3)
    return _power_figure("af", 3, curves, [_gain(curves, "over 5 dB", 5), _near_ideal(curves)])


def figure_6(lab: Lab) -> Figure:
    return _relays_figure("af", _against_relays(lab, "af"))


def figure_7(lab: Lab) -> Figure:
    curves = _against_power(lab, "df", 2)
    better = _decoding_is_better(curves, _against_power(lab, "af", 2))
    claims = [_gain(curves, "6 dB", 4, 8), _crossover(curves, 12), better]
    return _power_figure("df", 2, curves, claims)


def figure_8(lab: Lab) -> Figure:
    curves = _against_power(lab, "df", 3)
    better = _decoding_is_better(curves, _against_power(lab, "af", 3))
    claims = [_gain(curves, "about as much as with two relays", 4, 8), better]
    return _power_figure("df", 3, curves, claims)


def figure_9(lab: Lab) -> Figure:
    curves = _against_relays(lab, "df")
    return _relays_figure("df", curves, _decoding_is_better(curves, _against_relays(lab, "af")))
