"""One instant by each of several radios' clocks, which share a pulse per second.

No clock is set. Each radio notes its own time at every pulse, so the same pulse plus the same lead
is the same instant on all of them.
"""

from typing import cast

from hil.bench.rig import Rig
from instruments.errors import InstrumentError, TransientError
from instruments.protocols import TimedTransmitter

_LEAD_NS = 500_000_000  # time to start every stream and fill its queue
_MAX_WAIT_NS = 1_500_000_000
_TRIES = 3


def common_start_ns(rig: Rig, names: list[str]) -> dict[str, int]:
    """Wait for a pulse, as a time noted earlier may be from before a clock's last change."""
    radios = {name: cast(TimedTransmitter, rig.transmitters[name]) for name in names}
    for radio in radios.values():
        radio.prepare_start()
    for _ in range(_TRIES):
        before = {name: radio.clock_ns() for name, radio in radios.items()}
        for name, radio in radios.items():
            while (clock := radio.clock_ns())[1] == before[name][1]:
                rig.mute_state.refuse_if_muted()
                if not 0 <= clock[0] - before[name][0] <= _MAX_WAIT_NS:
                    fix = 'check the PPS cable, or use sync = "closed-loop"'
                    raise InstrumentError(name, "it gets no pulse per second", fix)
        clocks = {name: radio.clock_ns() for name, radio in radios.items()}
        # If the host was away meanwhile, these could be different pulses, or leave too little lead.
        if all(0 <= now_ns - pulse_ns < _LEAD_NS / 2 for now_ns, pulse_ns in clocks.values()):
            return {name: pulse_ns + _LEAD_NS for name, (_, pulse_ns) in clocks.items()}
    cause = f"its pulses do not come together with those of {', '.join(names[1:])}"
    raise TransientError(names[0], cause, "give them all the same PPS, and keep the computer idle")
