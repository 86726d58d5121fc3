"""Shares the processor among the disturbances of a large grid, so that no trip waits for a solver elsewhere.

A disturbance with a timer running is never held back. Any other pauses in its solver when the work has run too far
ahead of the measurements, and goes on with a later frame. Its own frames wait, and it then takes them in order.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import partial

from wabp.common.pausing import Calculation
from wabp.common.timestamps import MILLISECOND_NS
from wabp.engine.disturbance import Disturbance


@dataclass(frozen=True)
class SchedulerSettings:
    """How far the counted work may run ahead of the newest frame."""

    ahead_ms: float = 25  # a new fault elsewhere can lose this much, and still be located before its timer runs out
    ahead_of_timer_ms: float = 4  # while a timer runs elsewhere: well within a frame
    solver_share: float = 0.85  # of the time: the rest is for taking in the frames
    most_waiting_frames: int = 60  # a disturbance that is further behind is held back no more


SETTINGS = SchedulerSettings()


class Scheduler:
    """With `may_pause` false, as where one disturbance covers the whole grid, each simply works in turn."""

    def __init__(self, may_pause: bool) -> None:
        self._may_pause = may_pause
        self._paused: dict[Disturbance, Calculation] = {}
        self._spent_ms: dict[Disturbance, float] = {}
        self._ahead_ms = 0.0
        self._time_ns = 0
        self._has_timer = self._is_finishing = False

    def work(self, disturbances: Sequence[Disturbance], standing_lines: Collection[str], time_ns: int) -> None:
        """Lets each work on its frames: first those with a timer running, and then the cheapest so far."""
        if not self._may_pause:
            for disturbance in disturbances:
                disturbance.work(standing_lines)
            return
        self._ahead_ms = max(self._ahead_ms - SETTINGS.solver_share * (time_ns - self._time_ns) / MILLISECOND_NS, 0)
        self._time_ns = time_ns
        self._paused = {each: paused for each, paused in self._paused.items() if each in disturbances}
        self._spent_ms = {each: self._spent_ms.get(each, 0) for each in disturbances}
        for disturbance in sorted(disturbances, key=lambda each: (not each.is_timing_trip, self._spent_ms[each])):
            self._has_timer = any(each.is_timing_trip for each in disturbances)
            calculation = self._paused.pop(disturbance, None) or Calculation(
                partial(disturbance.work, standing_lines), partial(self._must_pause, disturbance)
            )
            if (calculation and self._must_pause(disturbance, 0)) or not calculation.resume():
                self._paused[disturbance] = calculation

    def finish(self) -> None:
        """The data has ended: completes all that has paused."""
        self._is_finishing = True
        for calculation in self._paused.values():
            calculation.resume()
        self._paused, self._is_finishing, self._ahead_ms = {}, False, 0.0

    def _must_pause(self, disturbance: Disturbance, cost_ms: float) -> bool:
        self._ahead_ms += cost_ms
        self._spent_ms[disturbance] += cost_ms
        if (
            self._is_finishing
            or disturbance.is_timing_trip
            or disturbance.waiting_frames > SETTINGS.most_waiting_frames
        ):
            return False
        return self._ahead_ms > (SETTINGS.ahead_of_timer_ms if self._has_timer else SETTINGS.ahead_ms)
