"""Whether samples get to the transmitters and from the receiver, and whether a loss is noticed."""

from hil.bench.qualification.check import Check, NotApplicableError
from hil.bench.qualification.stage import Stage
from instruments.errors import OverriddenError, SettingRefusedError, TransientError
from instruments.protocols import QueueingReceiver
from waveforms.units import format_hz

_DOUBLINGS = 7
_LISTENED_SAMPLES, _LISTENINGS = 1 << 15, 4
_CAPTURES_SAMPLES = (1 << 13, 1 << 13, 1 << 15, 1 << 15, 1 << 17, 1 << 19)


def streaming(stage: Stage) -> Check:
    """All stream at once while the receiver captures, as they may share one bus."""
    rig = stage.rig
    limits = [rig.transmitters[name].tx_capabilities for name in stage.groups]
    if not all(each.stream_blocks for each in limits):
        raise NotApplicableError("these transmitters play loops from their own memory")
    highest_hz = min(each.sample_rate_hz[1] for each in limits)
    highest_hz = min(highest_hz, rig.receiver.rx_capabilities.sample_rate_hz[1])
    stated_hz = min((each.stream_limit or (stage.rate_hz,))[0] for each in limits)
    rates_hz = [stage.rate_hz * 2**n for n in range(_DOUBLINGS)]
    rates_hz = [hz for hz in rates_hz if hz <= min(highest_hz, max(2 * stated_hz, stage.rate_hz))]
    expected_hz = max(hz for hz in rates_hz if hz <= max(stated_hz, stage.rate_hz))
    sustained_hz, trouble = 0.0, ""
    for rate_hz in rates_hz:
        if trouble := _trouble_at(stage, rate_hz):
            trouble = f"; at {format_hz(rate_hz, 'S/s')} {trouble}"
            break
        sustained_hz = rate_hz
    sustained = format_hz(sustained_hz, "S/s")
    if not rig.streams(stage.n_tx):
        meaning = "This bench plays loops, so it matters only to one of several such radios."
    elif sustained_hz:
        meaning = f"Keep sample_rate_hz at {sustained} or less."
    else:
        meaning = (
            "No campaign will run. Give each radio its own USB port, and use an idle computer."
        )
    if sustained_hz and sustained_hz != expected_hz:
        meaning += " Plans are warned of by limits.stream_rate_hz, so state it there."
    return Check(
        f"{format_hz(expected_hz, 'S/s')} to every transmitter for {stage.seconds:g} s",
        (sustained if sustained_hz else "no rate") + trouble,
        sustained_hz >= expected_hz,
        meaning,
        {"sustained_hz": sustained_hz, "expected_hz": expected_hz},
    )


def overflow_flag(stage: Stage) -> Check:
    """The signal shows each gap, so the flag can be judged by it. Then a loss is brought about."""
    rig, seen = stage.rig, []
    with stage.chorus() as chorus:
        for n_samples in _CAPTURES_SAMPLES:
            chorus.playback.underflowed()
            capture, found = chorus.listen(min(n_samples, rig.receiver.rx_capabilities.max_samples))
            stage.require_heard(found)
            if not chorus.playback.underflowed():
                seen.append((all(each.gaps for each in found), capture.overflow))
    gaps, missed, false = (
        sum(gap for gap, _ in seen),
        sum(gap and not flag for gap, flag in seen),
        sum(flag and not gap for gap, flag in seen),
    )
    rises = rig.receiver.provoke_overflow() if isinstance(rig.receiver, QueueingReceiver) else None
    measured = f"{gaps} of {len(seen)} captures had a gap, {missed} without the flag; "
    measured += f"{false} had the flag without a gap"
    if rises is not None:
        measured += f"; it {'rises' if rises else 'stays down'} when the queue is left to fill"
    if not seen:
        meaning = "The transmitters' streams ran dry every time, so the flag could not be judged."
    elif missed or rises is False:
        meaning = "Captures with lost samples can be kept. Look for the finding lost-samples."
    elif false > 1 or 2 * gaps > len(seen):
        meaning = "Captures will often be taken again, and a campaign may give up."
    else:
        meaning = ""
    return Check(
        "it rises when samples are lost, and seldom otherwise",
        measured,
        not meaning,
        meaning or "A capture that lost samples is taken again, and good ones are kept.",
        {"captures": len(seen), "gaps": gaps, "missed": missed, "false": false, "rises": rises},
    )


def _trouble_at(stage: Stage, rate_hz: float) -> str:
    rig = stage.rig
    try:
        with stage.chorus(rate_hz=rate_hz, streamed=True) as chorus:
            playback = chorus.playback
            for _ in range(_LISTENINGS):
                playback.wait(stage.seconds / _LISTENINGS)
                capture, found = chorus.listen(_LISTENED_SAMPLES)
                if playback.underflowed():
                    return "a stream ran dry"
                if not capture.overflow and any(each.gaps for each in found):
                    return "the signal had gaps that no flag reported"
    except OverriddenError:
        raise
    except (TransientError, SettingRefusedError) as error:
        rig.open()
        return str(error)
    return ""
