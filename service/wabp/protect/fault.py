"""One fault, from its first location to its end: what is published about it, and its two trip timers."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from wabp.events import Breaker, Cleared, LineSelected, Location, Trip, ZoneSelected, derived_id
from wabp.grid.model import End
from wabp.locate.choose import refine
from wabp.locate.follow import Course
from wabp.locate.terminals import Breakers
from wabp.locate.verdict import LISTED, MAX_MISFIT, Suspect, Verdict
from wabp.protect import breakers, reports
from wabp.protect.context import Context
from wabp.timestamps import MILLISECOND_NS, SECOND_NS

SURE = 0.999  # the probability that a trip needs
_STILL_NAMED = 0.99  # a named line stays named above this, so that noise cannot make it flicker
_LATER_FRAME_WEIGHT = 0.7  # a later frame shares the errors of the first, so it is not fresh evidence in full
_ENDED = 0.9
_UNSEEN_ALARM_NS = 60 * SECOND_NS
_MAX_LOST_NS = 45 * MILLISECOND_NS
_STAMP_ROUNDING_NS = MILLISECOND_NS


class Fault:
    def __init__(self, context: Context, fault_id: str, inception_ns: int, start_ns: int, verdict: Verdict) -> None:
        """The timers run from start_ns."""
        self._context = context
        self._grid = context.metering.setup.grid
        self._settings = context.metering.setup.config.protection
        self.id = fault_id
        self.inception_ns = inception_ns
        self.verdict = verdict
        self.listed: list[Suspect] = []
        self.named: Suspect | None = None
        self.due_ns: int | None = start_ns + round(self._settings.trip_delay_ms * MILLISECOND_NS) - _STAMP_ROUNDING_NS
        self.burning = True  # as of the last frame that was judged
        self.tripped = False
        self.courses: list[Course] = []
        self.ended = False
        self.left: Breakers | None = None  # how its line was left, where that is known without following it
        self._confirmed = False  # by a second frame
        self._trustworthy = False
        self._narrowed = False
        self._lost_ns: int | None = None
        self._feeding: list[tuple[float, float]] = []  # in each frame that was followed since stage 1
        self._stage_1: list[Breaker] = []
        self._stage_2: list[Breaker] = []
        self._failed_buses: set[str] = set()
        self._published: Location | None = None
        self._location_ids: set[str] = set()
        self._zone: tuple[str, list[str]] | None = None

    def locate(
        self, time_ns: int, verdict: Verdict, witnesses: int, directions: Mapping[End, str], confirmed: bool
    ) -> None:
        self.verdict = verdict
        zone = self._context.zone_of(verdict.suspects[0].element)
        # A boundary with no infeed behind it has no say. If all have one, some boundary must look in.
        silent = not zone.boundaries or any(directions.get(end, "none") == "none" for end in zone.boundaries)
        supervised = silent or zone.looked_into(directions)
        self._confirmed = confirmed
        self._trustworthy = witnesses >= 2 and supervised and verdict.fault_probability > SURE
        self._publish(time_ns, verdict.suspects)

    def follow(self, time_ns: int, courses: Sequence[Course], edge_ns: int, patched: bool) -> None:
        """Takes the listed suspects' states in a later frame. The grid has been as it is since edge_ns."""
        if self._lost_ns is not None and time_ns - self._lost_ns > _MAX_LOST_NS and self.due_ns is not None:
            # It may have gone out and struck again, and then primary protection gets its time afresh.
            wait_ms = self._settings.breaker_failure_ms if self.tripped else self._settings.trip_delay_ms
            if edge_ns > self._lost_ns:
                self.due_ns = max(self.due_ns, edge_ns + round(wait_ms * MILLISECOND_NS))
        self._lost_ns = None
        pairs = list(zip(self.listed, courses, strict=True))
        weights = [suspect.probability * course.weight**_LATER_FRAME_WEIGHT for suspect, course in pairs]
        shares = [weight / sum(weights) for weight in weights]
        burning = sum(share * course.burning for share, course in zip(shares, courses, strict=True))
        likeliest = courses[shares.index(max(shares))]
        self.burning = burning > SURE and likeliest.proven
        self.courses = list(courses)
        self.ended = burning < 1 - _ENDED
        self._confirmed |= self.burning
        if patched:
            self.burning &= min(likeliest.feeding) > SURE  # a model that had to be patched cannot judge a new state
        if self.tripped:
            self._feeding = [*self._feeding[-1:], (0.0, 0.0) if patched else likeliest.feeding]
        known = self.verdict.fault_type
        if self.burning and known and _spread(likeliest.kind.name) > _spread(known) and likeliest.kind_share > SURE:
            self.verdict = replace(self.verdict, fault_type=likeliest.kind.name)
            self._publish(time_ns, self.listed)
        if len(pairs) > 1 and not self._narrowed and self.burning and likeliest.one_end_open > 0.9:
            self._narrowed = True
            narrowed = [replace(suspect, probability=share) for (suspect, _), share in zip(pairs, shares, strict=True)]
            by_element = {suspect.element: course for suspect, course in pairs}
            self._publish(time_ns, sorted(narrowed, key=lambda suspect: -suspect.probability))
            self.courses = [by_element[suspect.element] for suspect in self.listed]

    @property
    def size_pu(self) -> float:
        return max([self.listed[0].current_pu, *(course.size_pu for course in self.courses)])

    def delay(self, by_ns: int) -> None:
        if self.due_ns is not None:
            self.due_ns += by_ns

    def lose_track(self, time_ns: int) -> None:
        """A frame fitted no state of the fault. One alone may be the start of an edge."""
        if not (self.burning or self.courses):
            self._lost_ns = self._lost_ns or time_ns
        self.burning, self.courses, self._feeding = False, [], []

    def wants_following(self, soon_ns: int) -> bool:
        if self.due_ns is None or soon_ns < self.due_ns or not self.burning:
            return False
        return len(self._feeding) < 2 if self.tripped else not self._confirmed

    def trip(self, time_ns: int) -> None:
        """For a frame at or after due_ns in which the fault is as it was last judged."""
        if not (self.burning and self._confirmed and self._trustworthy):
            return
        line = self.named.element.id if self.named else None
        if not self.tripped:
            if self._stage_1:
                self._context.emit(Trip.at(time_ns, fault_id=self.id, line=line, stage=1, breakers=self._stage_1))
                self.tripped = True
                wait_ns = round(self._settings.breaker_failure_ms * MILLISECOND_NS) - _STAMP_ROUNDING_NS
                self.due_ns = time_ns + wait_ns if line else None
        elif line and len(self._feeding) == 2:
            ends = zip(self._grid.line[line].buses, *self._feeding, strict=True)
            stuck = [bus for bus, *feeding in ends if min(feeding) > SURE and bus not in self._failed_buses]
            if opened := [breaker for bus in stuck for breaker in breakers.infeeds(self._grid, bus, [line])]:
                self._context.emit(Trip.at(time_ns, fault_id=self.id, line=line, stage=2, breakers=opened))
            self._stage_2 += opened
            self._failed_buses.update(stuck)

    def clear(self, time_ns: int, ended_ns: int) -> None:
        context = self._context
        line = self.named.element.id if self.named else None
        if self.named and any(course.hidden for course in self.courses):
            message = (
                f"No device sees current into the fault on {line}, but an end that is not metered may still feed it."
            )
            context.alarms.begin(time_ns, "far_end_unseen", message, fault_id=self.id, lasting_ns=_UNSEEN_ALARM_NS)
        else:
            duration_ms = round((ended_ns - self.inception_ns) / MILLISECOND_NS, 1)
            context.emit(Cleared.at(time_ns, fault_id=self.id, line=line, duration_ms=duration_ms))
        self._note_switching()
        self.close(time_ns)

    def close(self, time_ns: int) -> None:
        """No trip can be waiting now, so the slow stages run."""
        self.due_ns = None
        if refined := refine(self.verdict):
            self.verdict = replace(refined, fault_type=refined.fault_type or self.verdict.fault_type)
            if refined.suspects:
                self._publish(time_ns, refined.suspects)
        self._context.suspicion.note(time_ns, self.verdict)
        self._context.alarms.end_for_fault(time_ns, self.id)

    def _publish(self, time_ns: int, suspects: Sequence[Suspect]) -> None:
        context, verdict, first = self._context, self.verdict, suspects[0]
        stays = self.named is not None and self.named.element == first.element and first.probability > _STILL_NAMED
        self.listed = [first] if stays else [suspect for suspect in suspects if suspect.probability > LISTED]
        credible = verdict.misfit < MAX_MISFIT and not (verdict.crowded or verdict.rests_on_guesses)
        was_named = self.named
        self.named = first if len(self.listed) == 1 and first.element.kind == "line" and credible else None
        self._stage_1 = []
        if self.named or (credible and self._settings.trip_on_doubt and first.element.kind == "line"):
            self._stage_1 = breakers.covering(self._grid, [suspect.element for suspect in self.listed])

        in_lines = next((suspect for suspect in self.listed if suspect.element.kind == "line"), first)
        zone = context.zone_of((in_lines if in_lines.probability > 0.1 else first).element)
        if (zone.name, zone.lines) != self._zone:
            self._zone = zone.name, zone.lines
            lines_out = sorted(context.topology.found_out)
            context.emit(
                ZoneSelected.at(time_ns, fault_id=self.id, zone=zone.name, lines=zone.lines, lines_out=lines_out)
            )
        if self.named and (was_named is None or was_named.element != first.element):
            context.emit(LineSelected.at(time_ns, fault_id=self.id, line=first.element.id, zone=zone.name))
        event = reports.location(time_ns, self.id, self.inception_ns, verdict, self.listed, self.named)
        content = event.model_copy(update={"id": "", "time": ""})
        if content != self._published:
            if event.id in self._location_ids:  # a second answer from one frame must not pass for a repeat
                event = event.model_copy(update={"id": derived_id(event.id, len(self._location_ids))})
            self._published = content
            self._location_ids.add(event.id)
            context.emit(event)
        self._raise_doubt(time_ns, credible)

    def _raise_doubt(self, time_ns: int, credible: bool) -> None:
        alarms, where = self._context.alarms, reports.describe(self.listed)
        if self.named:
            alarms.end(time_ns, "not_singled_out", fault_id=self.id)
        elif len(self.listed) == 1 and credible:
            kind = self.listed[0].element.kind
            alarms.begin(time_ns, f"{kind}_fault", f"Fault in {where}. wabp trips lines only.", fault_id=self.id)
        else:
            cause = "cannot be told apart" if credible else "fit best, but not well enough to be sure"
            alarms.begin(time_ns, "not_singled_out", f"Fault on {where}: these {cause}.", fault_id=self.id)

    def _note_switching(self) -> None:
        """Tells the topology how the fault was cleared, as far as that can be seen."""
        topology = self._context.topology
        weights = [
            suspect.probability * course.weight for suspect, course in zip(self.listed, self.courses, strict=False)
        ]
        for suspect, course, weight in zip(self.listed, self.courses, weights, strict=False):
            if suspect.element.kind != "bus" and weight > 0.01 * sum(weights):
                topology.saw(suspect.element.id, course.breakers if weight > 0.99 * sum(weights) else None)
        if not self.courses:
            opened = [breaker.branch for breaker in self._stage_2]
            opened += [suspect.element.id for suspect in self.listed if suspect.element.kind == "line"]
            for branch in opened:
                if branch in self._grid.line:
                    topology.saw(branch, self.left)


def _spread(fault_type: str) -> tuple[int, int]:
    """Sorts the types in the order in which a fault can grow."""
    return len(fault_type.rstrip("G")), len(fault_type)
