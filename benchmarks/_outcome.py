"""The trips of a live run: scored as a campaign's are, and timed."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from wabp.events import Event, Trip
from wabp.simulate import Simulation
from wabp.study.mixed.results import DueTrip
from wabp.study.mixed.scoring import due_trips, scored_trips


@dataclass
class Outcome:
    given: list[Trip] = field(default_factory=list)  # those that were right
    latencies_ms: list[float] = field(default_factory=list)  # for each of those, from its frame's last byte
    due: list[DueTrip] = field(default_factory=list)
    wrong: int = 0
    cpu_shares: dict[str, float] = field(default_factory=dict)  # by process

    def add(self, run: Simulation, heard: list[tuple[Event, float]]) -> None:
        """Takes the events of one run, each with its latency."""
        events, latencies_ms = [event for event, _ in heard], {event.id: ms for event, ms in heard}
        scored = scored_trips(run, events)
        right = [each.trip for each in scored if not each.wrong]
        self.given += right
        self.latencies_ms += [latencies_ms[trip.id] for trip in right]
        self.due += due_trips(run, events, scored)
        self.wrong += len(scored) - len(right)

    @property
    def trips(self) -> str:
        return f"{sum(not each.missed for each in self.due)} of {len(self.due)} trips, {self.wrong} wrong"

    @property
    def causes(self) -> str:
        """Of the missed trips."""
        counts = Counter(each.missed for each in self.due if each.missed)
        return ", ".join(f"{count} {cause}" for cause, count in counts.most_common()) or "none"

    @property
    def delays(self) -> str:
        return f"median {np.median(self.latencies_ms):.2f} ms, p99 {np.percentile(self.latencies_ms, 99):.2f} ms"

    def overdue(self, frame_ms: float) -> str:
        """How far each timer had run beyond its setting, in the frame that gave the trip."""
        by_route: dict[str, list[float]] = {"differential": [], "wide area": []}
        for trip in self.given:
            timer, names = trip.permissives[0], {each.name for each in trip.permissives}
            route = "differential" if "differential_operates" in names else "wide area"
            by_route[route].append(max(timer.value - timer.limit, 0))
        return "; ".join(
            f"{route}, {np.mean(np.array(ms) < frame_ms - 1):.0%} of {len(ms)} in the first frame, "
            f"at most {max(ms):.0f} ms over"
            for route, ms in by_route.items()
            if ms
        )
