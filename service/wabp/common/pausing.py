"""Lets a long calculation pause, so that more urgent work can go first.

Its cost is counted and not timed, so a live run and an analysis pause at the same places.
"""

from collections.abc import Callable

from greenlet import getcurrent, greenlet


class Calculation(greenlet):
    """Runs `work` when it is resumed. `must_pause` is told each step's cost, in milliseconds of a usual core."""

    def __init__(self, work: Callable[[], None], must_pause: Callable[[float], bool]) -> None:
        super().__init__(work)
        self.must_pause = must_pause

    def resume(self) -> bool:
        """Runs until it pauses or ends, and raises what it raises. True if it has ended."""
        self.parent = getcurrent()
        self.switch()
        return self.dead


def spend(cost_ms: float) -> None:
    """Marks the end of one step of a solver. Outside a Calculation it does nothing."""
    running = getcurrent()
    if isinstance(running, Calculation) and running.must_pause(cost_ms) and (parent := running.parent):
        del running  # a paused calculation that holds itself is never freed, even by the collector
        parent.switch()
