"""One fault, from its first location to its end. It gathers the scheme's inputs, and sends the scheme's decisions."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from wabp.common.arrays import Complexes
from wabp.common.timestamps import MILLISECOND_NS, SECOND_NS
from wabp.elements.fault_detectors import Detection, FaultDetectors
from wabp.elements.history import FrameHistory, SuperimposedFrame
from wabp.elements.phase_selector import phases_of
from wabp.engine.context import Context
from wabp.engine.metered_lines import MeteredLines
from wabp.engine.reporter import FaultReporter
from wabp.engine.routes import DifferentialRoute, WideAreaRoute
from wabp.events import Cleared, FaultType, ShadowTrip, Trip
from wabp.grid.schema import End
from wabp.locate.phasor_locator import refine
from wabp.locate.wide_area.assessment import AreaAssessment
from wabp.locate.wide_area.terminals import OPEN
from wabp.locate.wide_area.tracking import TrackedState
from wabp.model.circuit import Element
from wabp.model.protected_circuit import ProtectedCircuit
from wabp.scheme import logic
from wabp.scheme.quantities import OperatingQuantities, Terminal


@dataclass(frozen=True)
class FaultSettings:
    """A fault's alarms, and what its end tells the topology."""

    unseen_alarm_ns: int = 60 * SECOND_NS  # long enough for an operator to check the far end
    # Of a timer's running out: time for a lost frame, or for the window to show a late clearance.
    withheld_after_ms: float = 45
    maybe_opened_probability: float = 0.01  # a likelier candidate may have been tripped, so its state is in doubt
    tapped_ratio: float = 1.5  # of a tapped circuit's differential: with less, one end's opening may make it drop out
    opened_probability: float = 0.99  # a candidate that is so sure is taken as its fit has it


SETTINGS = FaultSettings()


def _keys_of(order: logic.Order) -> dict[str, object]:
    return {"stage": order.stage, "breakers": list(order.breakers), "permissives": list(order.permissives)}


class TrackedFault:
    """An open fault, with its timers, its route to a trip and its reports.

    Its timer has run for `lasted_ns` at the newest frame. `first` is the last frame of its first state.
    """

    def __init__(
        self,
        context: Context,
        history: FrameHistory,
        metered: MeteredLines,
        fault_id: str,
        inception_ns: int,
        lasted_ns: int,
        first: SuperimposedFrame,
    ) -> None:
        self._context, self._history, self._metered = context, history, metered
        self.id = fault_id
        self.inception_ns = inception_ns
        self.first = first
        self.reporter = FaultReporter(context, fault_id, inception_ns)
        self.state = logic.SchemeState(lasted_ns / MILLISECOND_NS)
        self.assessment: AreaAssessment
        self.wide_area: WideAreaRoute
        self._differential: DifferentialRoute | None = None
        self._fixed = OperatingQuantities()  # what does not change from frame to frame
        self._detectors: tuple[object, FaultDetectors] | None = None
        self._backup: list[str] = []  # the branches that stage 2 has opened
        self.is_alone = True  # what each device should read is not known beside another fault, or its open line
        self._withheld: logic.Order | None = None
        self.is_trip_deferred = False  # the last frame would have tripped, had it not waited for a solver
        self._settings: tuple[object, logic.SchemeSettings] | None = None  # with the blocks that they were made under

    @property
    def settings(self) -> logic.SchemeSettings:
        """Those of its line, or the safest of the lines that are listed."""
        blocked = self._context.conditions.blocked
        if not self._settings or self._settings[0] is not blocked:
            lines = [each.element.id for each in self.reporter.listed if each.element.kind == "line"]
            self._settings = blocked, self._context.settings_for(lines)
        return self._settings[1]

    @property
    def differential(self) -> DifferentialRoute | None:
        """The differential route. None unless every terminal is metered, by devices that are still in use."""
        route = self._differential
        return route if route and self._metered.protects(route.line) else None

    @property
    def legs(self) -> tuple[str, ...]:
        """The lines of its circuit, once that is known."""
        return self.reporter.circuit.lines if self.reporter.circuit else ()

    @property
    def size_pu(self) -> float:
        return max(
            [self.reporter.listed[0].current_pu, *(tracked.size_pu for tracked in self.wide_area.tracked_states)]
        )

    def locate(
        self,
        time_ns: int,
        assessment: AreaAssessment,
        frames: Sequence[SuperimposedFrame],
        directions: Mapping[End, str],
    ) -> None:
        """Takes an assessment of its first state, made from these frames."""
        self.assessment = assessment
        self.wide_area = WideAreaRoute(self._history, assessment, frames)
        self.reporter.publish(time_ns, assessment, assessment.candidates)
        zone = self._context.zone_of(assessment.candidates[0].element)
        self._fixed = self._fixed._replace(
            fault_probability=assessment.fault_probability,
            devices_picked_up=len(
                self._history.devices_moved(assessment.problem.observation, assessment.problem.data.points)
            ),
            boundaries_inward=zone.inward_boundaries(directions),
        )
        self._take_selection()

    def follow(
        self, frame: SuperimposedFrame, tracked_states: Sequence[TrackedState], misfit: float, guesses: int
    ) -> None:
        """Takes the listed candidates' states in a later frame."""
        route = self.wide_area
        narrowed = route.follow(frame, self.reporter.listed, tracked_states, misfit, guesses)
        self.evolve(frame.time_ns, route.fault_type)
        if narrowed:
            by_element = {
                each.element: tracked for each, tracked in zip(self.reporter.listed, tracked_states, strict=True)
            }
            self.reporter.publish(frame.time_ns, self.assessment, narrowed)
            route.tracked_states = [by_element[candidate.element] for candidate in self.reporter.listed]
            self._take_selection()

    def evolve(self, time_ns: int, fault_type: FaultType | None) -> None:
        """Takes a new fault type, if it adds a phase or earth. A fault never leaves one."""
        known = self.assessment.fault_type
        if known and fault_type and set(known) < set(fault_type + "G" * (fault_type == "ABC")) and known != "ABC":
            self.assessment = replace(self.assessment, fault_type=fault_type)
            self.reporter.publish(time_ns, self.assessment, self.reporter.listed)
            self._take_selection()

    def is_due_within(self, ahead_ns: float) -> bool:
        return logic.is_due_within(self.state, ahead_ns / MILLISECOND_NS, self.settings)

    def is_about_to_trip(self, ahead_ns: float) -> bool:
        """Whether a timer runs out within that time, and has not done so yet, or a trip awaits only a new frame."""
        return self.is_trip_deferred or (
            bool(self.reporter.breakers) and self.is_due_within(ahead_ns) and not self.is_due_within(0)
        )

    @property
    def is_briefly_withheld(self) -> bool:
        """Whether a trip has only just been withheld, as for a lost frame. That is not yet worth an alarm."""
        return self._withheld is not None and self._withheld.overdue_ms < SETTINGS.withheld_after_ms

    @property
    def may_need_fit(self) -> bool:
        """False once stage 2 has tripped every end that feeds it."""
        return not self.state.failed_buses or self._withheld is not None

    def decide(self, frame: SuperimposedFrame, elapsed_ns: int) -> None:
        """Runs `scheme.logic.step` on this frame's operating quantities, and sends the trips that it orders.

        It may be called again for a frame, with no time elapsed, when more is known.
        """
        context, quantities = self._context, self._quantities(frame, elapsed_ns)
        if (self.differential or self.wide_area).take_interruption(frame):
            quantities = quantities._replace(interrupted=True)
        if context.backlog.has_waited(frame.time_ns):
            quantities = quantities._replace(has_waited=True)
        self.state, decision = logic.step(self.state, quantities, elapsed_ns / MILLISECOND_NS, self.settings)
        for order in decision.trips:
            context.emit(Trip.at(frame.time_ns, fault_id=self.id, line=quantities.line, **_keys_of(order)))
            self._backup += [breaker.branch for breaker in order.breakers if order.stage == 2]
        for order in decision.shadow_trips:
            context.emit(ShadowTrip.at(frame.time_ns, fault_id=self.id, line=quantities.line, **_keys_of(order)))
        if decision.trips or decision.shadow_trips:
            why = "The trip has been sent." if decision.trips else "The trip would have been sent."
            context.alarms.end(frame.time_ns, "trip_withheld", fault_id=self.id, why=why)
        self._withheld, self.is_trip_deferred = decision.withheld, decision.is_deferred

    def would_trip(self, frame: SuperimposedFrame, ahead_ns: int) -> bool:
        """Whether nothing would be withheld, if the timers had run so much longer in this frame."""
        decision = self._ahead(frame, ahead_ns)
        return bool(decision.trips or decision.shadow_trips) and not decision.withheld

    def coming_trips(self, frame: SuperimposedFrame, ahead_ns: int) -> list[Trip]:
        """The trips that `would_trip` foresees. They are not sent."""
        keys = {"fault_id": self.id, "line": self._fixed.line}
        return [
            Trip.at(frame.time_ns + ahead_ns, **keys, **_keys_of(each)) for each in self._ahead(frame, ahead_ns).trips
        ]

    def _ahead(self, frame: SuperimposedFrame, ahead_ns: int) -> logic.Decision:
        return logic.step(self.state, self._quantities(frame, ahead_ns), ahead_ns / MILLISECOND_NS, self.settings)[1]

    def _quantities(self, frame: SuperimposedFrame, ahead_ns: int) -> OperatingQuantities:
        """The scheme's inputs. The measured ones are left out unless a timer runs out within that time."""
        quantities = self._fixed
        if tripping := self._context.primary_trips.since(self.inception_ns, self.legs):
            terminals = tuple(each._replace(primary_trip=each.bus in tripping) for each in quantities.terminals)
            quantities = quantities._replace(terminals=terminals)
        if self.is_due_within(ahead_ns):
            quantities = self._with_failed_breakers((self.differential or self.wide_area).assess(frame, quantities))
            if (route := self.differential) and route.still_buses:
                quantities = self._without_still_terminals(quantities, route.still_buses)
            if found := self.detect(frame):
                quantities = quantities._replace(
                    devices_in_sight=len(found.in_sight),
                    devices_confirming=len(found.confirming),
                    devices_denying=len(found.denying) if self.is_alone else 0,
                )
        return quantities

    def report_withheld(self, time_ns: int) -> None:
        """Raises `trip_withheld` if a timer is overdue. For the end of a frame's work, if the fault is not over."""
        if self._withheld and not self.is_briefly_withheld:
            self.reporter.raise_withheld(time_ns, self._withheld)

    def detect(self, frame: SuperimposedFrame) -> Detection | None:
        """Reads the devices' fault detectors. None if the line's end currents are not known in this frame."""
        ends = (self.differential or self.wide_area).end_currents(frame)
        if ends is None or not self._detectors or len(ends) != self._detectors[1].terminal_count:
            return None
        return self._detectors[1].detect(frame.superimposed, ends)

    def _without_still_terminals(self, quantities: OperatingQuantities, still: Collection[str]) -> OperatingQuantities:
        """An end whose device has stood still does not count as feeding, if another end's breaker has failed.

        The fault would then go on whether that end had opened or not, so no other device can bear its current out.
        """
        others = [each for each in quantities.terminals if each.bus not in still]
        if not any(each.feeding_ratio >= 1 or each.bus in self.state.failed_buses for each in others):
            return quantities
        terminals = (each._replace(feeding_ratio=0.0) if each.bus in still else each for each in quantities.terminals)
        return quantities._replace(terminals=tuple(terminals))

    def _with_failed_breakers(self, quantities: OperatingQuantities) -> OperatingQuantities:
        """Narrows each terminal's backup to the breakers next to those whose contacts do not say open."""
        circuit, context = self.reporter.circuit, self._context
        if not (circuit and (opened := context.topology.open_breakers)):
            return quantities
        terminals = zip(quantities.terminals, circuit.terminals, strict=True)
        backup = context.model.switchgear.backup
        return quantities._replace(
            terminals=tuple(
                each._replace(backup=backup(end, opened), full_backup=each.backup) for each, end in terminals
            )
        )

    def clear(self, time_ns: int, ended_ns: int) -> None:
        context, line = self._context, self.reporter.line
        circuit = self.reporter.circuit
        if circuit and (circuit.may_be_backfed or (not self.differential and self.wide_area.may_be_hidden)):
            message = (
                f"No device sees current into the fault on {line or circuit.name}, "
                "but an end that is not metered may still feed it."
            )
            context.alarms.begin(
                time_ns, "far_end_unseen", message, fault_id=self.id, lasting_ns=SETTINGS.unseen_alarm_ns
            )
        else:
            duration_ms = round((ended_ns - self.inception_ns) / MILLISECOND_NS, 1)
            context.emit(Cleared.at(time_ns, fault_id=self.id, line=line, duration_ms=duration_ms))

    def note_switching(self) -> None:
        """Tells the topology how the fault was cleared, as far as that can be seen. Metered ends show it themselves."""
        topology, listed, tracked_states = self._context.topology, self.reporter.listed, self.wide_area.tracked_states
        lines = self._context.model.grid.line
        weights = [
            candidate.probability * tracked.weight for candidate, tracked in zip(listed, tracked_states, strict=False)
        ]
        for candidate, tracked, weight in zip(listed, tracked_states, weights, strict=False):
            if candidate.element.kind != "bus" and weight > SETTINGS.maybe_opened_probability * sum(weights):
                topology.take_state(
                    candidate.element.id,
                    tracked.breakers if weight > SETTINGS.opened_probability * sum(weights) else None,
                )
        legs_of = self._context.model.grid.legs_of
        legs = [leg for each in listed if each.element.kind == "line" for leg in legs_of[each.element.id]]
        if tracked_states:
            for leg in legs:
                if len(legs_of[leg]) > 1:  # the fit leaves the other legs' terminals free, and so cannot tell
                    topology.take_state(leg, None)
        else:
            opened = self._backup + legs
            for branch in opened:
                if branch in lines and not self._metered.protects(branch):
                    topology.take_state(branch, OPEN if self.wide_area.found_open else None)

    def refine(self, time_ns: int) -> None:
        """The slow stages, for when no trip can be waiting. They may change anything but the faulted phases."""
        if refined := refine(self._context.model, self.assessment):
            kind, by_one = self.assessment.fault_type or refined.fault_type, self.assessment.rests_on_one_device
            self.assessment = replace(refined, fault_type=kind, rests_on_one_device=by_one)
            if refined.candidates:
                self.reporter.publish(time_ns, self.assessment, refined.candidates)
        self._context.bad_channels.note(time_ns, self.assessment)

    def _take_selection(self) -> None:
        """Works out, ahead of the trip path, all that follows from the circuit that is selected."""
        model, reporter, circuit = self._context.model, self.reporter, self.reporter.circuit
        self._settings = None
        self._fixed = self._fixed._replace(
            line=reporter.line,
            breakers=reporter.breakers,
            terminals=tuple(Terminal(end[0], model.switchgear.backup(end)) for end in circuit.terminals)
            if circuit
            else (),
            selection_probability=sum(candidate.probability for candidate in reporter.listed),
        )
        if not (circuit and self._metered.protects(circuit.name) and self._differential_sees(circuit)):
            self._differential = None
        elif not self._differential or self._differential.line != circuit.name:
            self._differential = DifferentialRoute(self._history, self._metered, circuit.name, self.first)
        first, fault_type = reporter.listed[0], self.assessment.fault_type
        balanced = len(phases_of(fault_type) if fault_type else first.fit.kind.phases) == 3
        if first.element.kind == "line" and (not self._detectors or self._detectors[0] != (first.element, balanced)):
            self._detectors = (first.element, balanced), self._detectors_for(first.element.id, balanced)

    def _differential_sees(self, circuit: ProtectedCircuit) -> bool:
        """Not if the fit has named the line only by leaving out one of its CTs, which may be another feeder's.

        And a tap's allowance can hide a weak fault from the differential, which would then call it cleared.
        """
        left_out = {each.branch for each in self.assessment.dropped if each.error_percent is None}
        if not self.assessment.problem.selection.circuit and left_out.intersection(circuit.lines):
            return False
        if not circuit.tap_pu:
            return True
        first = self._metered.before(circuit.name, self.first.time_ns)
        return first is not None and first.ratio.max() >= SETTINGS.tapped_ratio

    def _detectors_for(self, line: str, balanced: bool) -> FaultDetectors:
        problem, circuit = self.assessment.problem, self._context.model.protected_circuit(line)
        area, grid = problem.area, self._context.model.grid
        without = self._context.areas.switched(area, area.network.out.union(circuit.lines))
        used = np.zeros((len(area.rows), 3), bool)
        by_positive = balanced | area.positive_only
        used[:, 1], used[:, 2] = by_positive, ~by_positive
        buses = [area.network.bus_index[bus] for bus, _ in circuit.terminals]
        if area.network.open_buses[buses].any():  # the model says nothing of what lies behind
            used[[point.branch not in circuit.lines for point in area.points]] = False
        ends = [(Element("line", leg), grid.line[leg].buses.index(bus)) for bus, leg in circuit.terminals]
        loads = {leg: problem.load_into(leg) for leg in dict(ends)}
        load: Complexes = np.array([loads[leg][end] for leg, end in ends])
        response = np.stack([without.response(leg)[..., end] for leg, end in ends], -1)
        return FaultDetectors(response, load, self.first.superimposed, self._history.thresholds, area.device_of, used)
