"""One capture's soft symbols, with the estimates that they came from."""

from dataclasses import replace

import numpy as np

from hil.analysis.decoder import in_batches, locate_due
from hil.analysis.schedule import Schedule
from hil.receivers.batch import Frames
from hil.receivers.detection.soft import SoftSymbols
from hil.receivers.diagnose import clipping, link_faults, tone_faults, why_no_frames
from hil.receivers.events import events_in
from hil.receivers.notes import LIKE_FADES, Note
from hil.receivers.packets import decode_packets
from hil.receivers.plugins import DecodedFrames, received_fields
from hil.receivers.registry import ReceiverAlgorithm
from hil.receivers.sync.front_end import FrontEnd
from waveforms.arrays import ComplexArray
from waveforms.frames import FrameFormat


def decode_capture(
    samples: ComplexArray,
    full_scale: float | None,
    frame_format: FrameFormat,
    receiver: ReceiverAlgorithm,
    schedule: Schedule,
) -> tuple[DecodedFrames, list[str]]:
    """Every whole frame in the samples, and those notes of a replay that need no payload."""
    layout, acquirer = frame_format.layout, FrontEnd(frame_format)
    if schedule.starts is None:
        schedule = replace(schedule, n_frames=None)
    located, _ = locate_due(acquirer, samples, schedule, layout.period_samples)
    notes: list[Note | None] = [
        clipping(located.received, full_scale),
        *tone_faults(located, layout),
    ]
    if located:
        found = acquirer.measure_frames([located])
        faults = link_faults(found, [len(located)], layout)
        for frame, note in (
            () if schedule.is_faded else events_in(found, slice(0, len(found)), layout)
        ):
            notes.append(Note(note.finding, f"frame {frame}: {note}"))
        notes += [each for each in faults if not (schedule.is_faded and each.finding in LIKE_FADES)]
    else:
        why = why_no_frames(located.samples, frame_format)
        notes.append(Note(why.finding, f"no frame was found: {why}"))
    frames, shape = Frames.cut_from([located], frame_format), (len(located), layout.n_symbols)
    symbols, variance, first = np.empty(shape, np.complex64), np.empty(shape, np.float32), 0
    for batch in in_batches(frames) if located else ():
        own, first = slice(first, first + len(batch)), first + len(batch)
        symbols[own], variance[own] = receiver.detect(batch, True)
    if not layout.is_coded:
        labels = layout.constellation.decide(symbols)
        bits, crc_ok = layout.constellation.to_bits(labels), None
    else:
        bits, crc_ok = decode_packets(layout, SoftSymbols(symbols, variance))
    decoded = DecodedFrames(
        **received_fields(frames, all_antennas=True),
        starts=located.starts - frames.origin,
        symbols=symbols,
        variance=variance,
        bits=bits,
        crc_ok=crc_ok,
    )
    return decoded, [note for note in notes if note and note.concerns(receiver.name)]
