"""Shares the processor among the disturbances of a large grid, so that the frame that gives a trip never waits.

A solver pauses when the work has run too far past the newest frame, and before a timer runs out elsewhere. It goes on
with a later frame. Its own disturbance's frames wait meanwhile, and are then taken in order. They run its timers, but
give no trip: that is left to the first frame that has not waited.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import partial

from wabp.common.pausing import Calculation
from wabp.engine.backlog import Backlog
from wabp.engine.disturbance import Disturbance


@dataclass(frozen=True)
class SchedulerSettings:
    """How far the counted work may run past the newest frame."""

    ahead_ms: float = 25  # a new fault elsewhere can lose this much, and still be located before its timer runs out
    ahead_of_timer_ms: float = 4  # for one with no timer, while one runs elsewhere: well within a frame
    long_work_ms: float = 100  # with more, and no timer running, it is unlikely to end in a trip
    ahead_of_long_work_ms: float = 8  # half a frame, so that a slow core does not fall further and further behind
    most_waiting_frames: int = 60  # long work that is further behind gets its full share again
    before_trip_ms: float = 7  # kept free before the frame of a trip elsewhere: a solver's longest step


SETTINGS = SchedulerSettings()
_START_COST_MS = 9  # of a disturbance's area and pre-fault values
_WATCH_COST_MS = 0.5  # of looking, in each frame, for a further disturbance beyond its area


class Scheduler:
    """With `may_pause` false, as where one area may cover the whole grid, each simply works in turn."""

    def __init__(self, backlog: Backlog, may_pause: bool) -> None:
        self._backlog, self._may_pause = backlog, may_pause
        self._paused: dict[Disturbance, Calculation] = {}
        self._spent_ms: dict[Disturbance, float] = {}
        self._limit_ms = SETTINGS.ahead_ms  # for the disturbance whose turn it is
        self._is_finishing = False
        self._horizon_ns = backlog.time_taken_ns(SETTINGS.ahead_ms + SETTINGS.before_trip_ms)

    def work(self, disturbances: Sequence[Disturbance], standing_lines: Collection[str]) -> None:
        """Lets each work on its frames: first those with a timer running, and then the cheapest so far."""
        if not self._may_pause:
            for disturbance in disturbances:
                disturbance.work(standing_lines)
            return
        self._paused = {each: paused for each, paused in self._paused.items() if each in disturbances}
        self._backlog.work_ms += _WATCH_COST_MS * len(disturbances)
        self._spent_ms = {each: self._spent_ms.get(each, 0) for each in disturbances}
        for disturbance in sorted(disturbances, key=lambda each: (not each.is_timing_trip, self._spent_ms[each])):
            others = [each for each in disturbances if each is not disturbance]
            self._limit_ms = min([self._share_ms(disturbance, others), *self._time_to_trips_ms(others)])
            calculation = self._paused.pop(disturbance, None) or Calculation(
                partial(disturbance.work, standing_lines), partial(self._must_pause, disturbance)
            )
            if (calculation and self._must_pause(disturbance, 0)) or not calculation.resume():
                self._paused[disturbance] = calculation
            elif disturbance.outcome:
                del self._spent_ms[disturbance]

    def count_start(self) -> None:
        """A disturbance has been started."""
        self._backlog.work_ms += _START_COST_MS * self._may_pause

    def finish(self) -> None:
        """The data has ended: completes all that has paused."""
        self._is_finishing, self._backlog.work_ms = True, 0
        for calculation in self._paused.values():
            calculation.resume()
        self._paused, self._is_finishing = {}, False

    def _share_ms(self, disturbance: Disturbance, others: Sequence[Disturbance]) -> float:
        """The backlog that it may build up, by how likely its work is to end in a trip."""
        if disturbance.is_timing_trip:
            return SETTINGS.ahead_ms
        if any(each.is_timing_trip for each in others):
            return SETTINGS.ahead_of_timer_ms
        is_long = self._spent_ms[disturbance] > SETTINGS.long_work_ms
        is_far_behind = disturbance.waiting_frames > SETTINGS.most_waiting_frames
        return SETTINGS.ahead_of_long_work_ms if is_long and not is_far_behind else SETTINGS.ahead_ms

    def _time_to_trips_ms(self, others: Sequence[Disturbance]) -> list[float]:
        """For each trip that is near, the backlog that leaves its frame free."""
        backlog = self._backlog
        stamps_ns = (each.next_trip_ns(backlog.newest_ns, self._horizon_ns) for each in others)
        return [backlog.time_for_work_ms(due_ns) - SETTINGS.before_trip_ms for due_ns in stamps_ns if due_ns]

    def _must_pause(self, disturbance: Disturbance, cost_ms: float) -> bool:
        if self._is_finishing:
            return False
        self._backlog.work_ms += cost_ms
        self._spent_ms[disturbance] += cost_ms
        return self._backlog.work_ms > self._limit_ms
