"""A mute that no set-up under way can undo."""

import threading


class Interlock(threading.Event):
    """A bench's mute flag (`rig.muted`) that `Bench.set_up` cannot clear while it is held."""

    def __init__(self) -> None:
        super().__init__()
        self._guard = threading.Lock()
        self._held = False
        self.hold()

    def hold(self) -> None:
        with self._guard:
            self._held = True
            self.set()

    def release(self) -> None:
        with self._guard:
            self._held = False

    def clear(self) -> None:
        with self._guard:
            if not self._held:
                super().clear()
