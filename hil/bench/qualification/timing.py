"""The transmitters together: how their oscillators drift, and what moves their frames."""

import numpy as np

from hil.bench.control.steering import COMMON_CFO_FACTOR
from hil.bench.qualification import signals
from hil.bench.qualification.check import Check, NotApplicableError
from hil.bench.qualification.stage import Chorus, Stage
from waveforms.arrays import FloatArray

_PIECE_S = 0.125
_TONE_SPACING, _TONE_AMPLITUDE = 0.04, 0.5
_PERIODS = 16
_RETUNES_HZ = (3000.0, -3000.0, 100.0, 0.0)
_STARTS = 8


def drift(stage: Stage) -> Check:
    """A tone from each, through one long capture. A campaign corrects about once a second."""
    rate_hz, length = stage.rate_hz, stage.period_samples
    left = (stage.calibration.cfo_hz + stage.carried_hz) / rate_hz
    places = _TONE_SPACING * (np.arange(stage.n_tx) + 1)
    sent = np.round((places - left) * length) / length
    piece = round(_PIECE_S * rate_hz)
    n_samples = min(stage.seconds * rate_hz, stage.rig.receiver.rx_capabilities.max_samples)
    with stage.chorus(signals.tones(sent, length, _TONE_AMPLITUDE)):
        samples = stage.rig.capture(int(n_samples)).samples
    piece = min(piece, len(samples) // 4)
    pieces = samples[: len(samples) // piece * piece].reshape(-1, piece)
    cfo_hz = rate_hz * np.array(
        [[signals.peak_cycles(each, near, _TONE_SPACING / 3) for near in places] for each in pieces]
    )
    apart = min(round(rate_hz / piece), len(pieces) - 1)
    slopes = (cfo_hz[apart:] - cfo_hz[:-apart]) / (apart * piece / rate_hz)
    own, between = np.abs(slopes).max(axis=0), np.abs(slopes - slopes[:, :1]).max()
    most = stage.cfo_tolerance_hz
    ok = between <= most and own.max() <= COMMON_CFO_FACTOR * most
    return Check(
        f"at most {most:.0f} Hz a second between transmitters, and "
        f"{COMMON_CFO_FACTOR * most:.0f} against the receiver",
        f"{between:.1f} Hz a second between transmitters, and {own.max():.1f} against the receiver "
        f"({1e6 * own.max() / stage.config.carrier_hz:.3f} ppm)",
        ok,
        "Offsets stay within their tolerance from one correction to the next."
        if ok
        else "Captures will be taken again, or fail their offset tolerance. Let the radios warm up "
        "for ten minutes, out of any draught, or share a reference.",
        {
            "seconds": len(samples) / rate_hz,
            "between_hz_per_s": between,
            "hz_per_s": {stage.config.label(index): each for index, each in enumerate(own)},
        },
    )


def retuning(stage: Stage) -> Check:
    """A gap in the output would do no harm between captures. Samples lost or added in it would."""
    rig = stage.rig
    names = [name for name in stage.groups if rig.retunes(name) and not rig.hears_itself(name)]
    if not names:
        raise NotApplicableError("on this bench offsets go into the samples, and no carrier moves")
    values = {}
    with stage.chorus() as chorus:
        (earlier, _), (lag, cfo_hz) = _lags(stage, chorus), _lags(stage, chorus)
        idle = np.abs(signals.wrapped(lag - earlier, stage.period_samples)).max()
        for name in names:
            members, slips, errors_hz = stage.groups[name], [], []
            chorus.playback.underflowed()
            for step_hz in _RETUNES_HZ:
                moved_hz = rig.set_offset(name, stage.carried_hz[members[0]] + step_hz)
                chorus.cfo_hz[members] = stage.calibration.cfo_hz[members] + moved_hz
                (earlier, earlier_hz), (lag, cfo_hz) = (lag, cfo_hz), _lags(stage, chorus)
                slip = np.abs(signals.wrapped(lag - earlier, stage.period_samples)).max()
                slips.append(max(0.0, slip - idle))
                errors_hz.append(np.abs(cfo_hz - earlier_hz)[members].max())
            values[name] = {
                "slip_samples": max(slips),
                "cfo_error_hz": max(errors_hz),
                "underflowed": chorus.playback.underflowed(),
            }
    slip, error_hz, ran_dry = (max(each[key] for each in values.values()) for key in values[name])
    ok = slip <= stage.delay_tolerance and error_hz <= stage.cfo_tolerance_hz and not ran_dry
    return Check(
        f"a step of the carrier arrives within {stage.cfo_tolerance_hz:.0f} Hz, and moves the "
        f"frames by at most {stage.delay_tolerance:g} samples",
        f"within {error_hz:.1f} Hz, and by {slip:.2f} samples" + ", and a stream ran dry" * ran_dry,
        ok,
        "Offsets can be changed and corrected without aligning again."
        if ok
        else "Each correction of an offset spoils the timing or the offset, so captures will be "
        "taken again or fail. Set retune = false for that instrument.",
        values,
    )


def trigger_skew(stage: Stage) -> Check:
    """A fixed skew is measured and removed. One that differs from start to start cannot be."""
    if len(stage.groups) == 1 or stage.config.sync == "closed-loop":
        raise NotApplicableError("no two instruments of this bench are started together")
    starts = []
    for _ in range(_STARTS):
        with stage.chorus() as chorus:
            starts.append(_lags(stage, chorus)[0])
    skews = starts[0] + signals.wrapped(np.array(starts) - starts[0], stage.period_samples)
    spread, skew = np.ptp(skews, axis=0).max(), np.abs(np.median(skews, axis=0)).max()
    ok, sample_ns = spread <= stage.delay_tolerance, 1e9 / stage.rate_hz
    return Check(
        f"the same within {stage.delay_tolerance:g} samples over {_STARTS} starts",
        f"{skew * sample_ns:.0f} ns, the same within {spread:.2f} samples "
        f"({spread * sample_ns:.0f} ns)",
        ok,
        "The skew is measured once and taken out of the samples."
        if ok
        else "Each new waveform starts with another skew, so delays will fail their tolerance. "
        "Check the trigger or PPS cable and the shared reference.",
        {stage.config.label(index): each for index, each in enumerate(skews.T)},
    )


def _lags(stage: Stage, chorus: Chorus) -> tuple[FloatArray, FloatArray]:
    """Each one's delay against the first in samples, and its offset less the expected, in Hz."""
    _, found = chorus.listen(_PERIODS * stage.period_samples)
    stage.require_heard(found)
    apart = np.array([each.lag_samples - found[0].lag_samples for each in found])
    lags = apart[:, 0] + np.median(signals.wrapped(apart.T - apart[:, 0], stage.period_samples), 0)
    cfo_hz = chorus.rate_hz * np.array([each.cycles for each in found]) - chorus.cfo_hz
    return signals.wrapped(lags, stage.period_samples), cfo_hz
