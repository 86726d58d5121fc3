"""How far the solvers' work has run past the newest frame. It is counted and not timed, so every run agrees."""

from dataclasses import dataclass

from wabp.common.timestamps import MILLISECOND_NS


@dataclass(frozen=True)
class BacklogSettings:
    """What the counted work costs in time."""

    solver_share: float = 0.88  # of the time: the rest is for taking in the frames
    in_time_ms: float = 3  # a frame that has waited longer gives no trip, as a newer one is about to come


SETTINGS = BacklogSettings()


class Backlog:
    """`work_ms` is the counted work that is still to be done when the newest frame has come."""

    def __init__(self) -> None:
        self.work_ms = 0.0
        self.newest_ns = 0

    def take_frame(self, time_ns: int) -> None:
        self.work_ms, self.newest_ns = max(self.work_ms - self.time_for_work_ms(time_ns), 0), time_ns

    def time_for_work_ms(self, until_ns: int) -> float:
        """What the solvers can do from the newest frame until then."""
        return SETTINGS.solver_share * abs(until_ns - self.newest_ns) / MILLISECOND_NS

    def time_taken_ns(self, work_ms: float) -> float:
        """How long the solvers take for that work."""
        return work_ms * MILLISECOND_NS / SETTINGS.solver_share

    def has_waited(self, time_ns: int) -> bool:
        """Whether the frame of that stamp has had to wait for a solver."""
        return time_ns < self.newest_ns or self.work_ms > SETTINGS.in_time_ms
