"""The faults of one disturbance that have not yet ended."""

from collections.abc import Collection, Sequence
from dataclasses import replace

from wabp.common.arrays import Complexes
from wabp.elements.history import FrameHistory, SuperimposedFrame
from wabp.engine.classifier import FaultClassifier
from wabp.engine.fault import TrackedFault
from wabp.engine.metered_lines import MeteredLines
from wabp.events import derived_id
from wabp.locate.wide_area.assessment import AreaAssessment
from wabp.locate.wide_area.problem import any_currents
from wabp.model.circuit import Element


class OpenFaults:
    """The open faults of one disturbance, and the cleared and switched elements that may draw currents beside them."""

    def __init__(self, classifier: FaultClassifier, history: FrameHistory, metered: MeteredLines) -> None:
        self._classifier, self._history, self._metered = classifier, history, metered
        self._context = classifier.context
        self.faults: list[TrackedFault] = []
        self._unrefined: list[TrackedFault] = []  # of those that have ended
        self.explained_ns = 0  # the last frame that the known faults accounted for, or 0 if there has been none
        self.inception_ns = 0  # of the first
        self.cleared: dict[Element, float] = {}  # with the size of their currents
        self.assumed_switched: dict[Element, float] = {}  # branches that are supposed to have been switched meanwhile

    @property
    def lines(self) -> set[str]:
        """Those that a fault is followed on, with the other legs of their circuits."""
        return {
            each.id
            for fault in self.faults
            for one in fault.reporter.listed
            for each in self._whole(one.element)
            if each.kind == "line"
        }

    @property
    def may_trip(self) -> bool:
        """Whether there is a fault for which there are breakers to trip."""
        return any(fault.reporter.breakers for fault in self.faults)

    @property
    def has_deferred_trip(self) -> bool:
        return any(fault.is_trip_deferred for fault in self.faults)

    @property
    def is_timing(self) -> bool:
        """Whether some fault's first timer has yet to run out."""
        return any(
            not fault.state.tripped and not fault.is_due_within(-self._history.window_ns * 2) for fault in self.faults
        )

    def open(
        self, assessment: AreaAssessment, frames: Sequence[SuperimposedFrame], inception_ns: int, pickup_ns: int
    ) -> TrackedFault:
        """Opens a fault, with its timer started at its inception."""
        history, own_id = self._history, self._classifier.id
        time_ns = history.frames[-1].time_ns
        first = assessment.candidates[0].element
        fault_id = derived_id("fault", own_id, time_ns, first.id) if self.explained_ns else own_id
        # A long window shows a fault well before it begins, and the timers must not gain that time.
        lasted_ns = history.timed_ns(max(pickup_ns, inception_ns - history.cycle_ns))
        fault = TrackedFault(self._context, history, self._metered, fault_id, inception_ns, lasted_ns, frames[-1])
        self.faults.append(fault)
        for each in self.faults:
            each.is_alone = len(self.faults) == 1 and not self.cleared
        self.locate(fault, assessment, frames)
        self.explained_ns, self.inception_ns = time_ns, self.inception_ns or inception_ns
        return fault

    def locate(self, fault: TrackedFault, assessment: AreaAssessment, frames: Sequence[SuperimposedFrame]) -> None:
        """Gives an open fault a new assessment of its first state."""
        time_ns, named = self._history.frames[-1].time_ns, fault.reporter.named
        first, circuit = assessment.candidates[0].element, fault.reporter.circuit
        if circuit and not (circuit.includes(first) and first.kind == "line"):  # two results cannot both hold
            assessment = replace(assessment, is_unconfirmed=True)
        elif named and named.element != first:
            assessment = replace(assessment, leg_disputed=True)
        others = self.free_elements(but=[fault])
        if others and self._classifier.rests_on_one_device(assessment, others):
            assessment = replace(assessment, rests_on_one_device=True)
        self._context.alarms.end(time_ns, "unexplained", fault_id=self._classifier.id)
        fault.locate(
            time_ns,
            assessment,
            frames,
            self._classifier.pickups.directions(assessment.problem.observation.superimposed),
        )

    def free_elements(self, but: Collection[TrackedFault] = ()) -> dict[Element, Complexes]:
        """The faulted, cleared and switched elements, with the currents that each may draw in a fit."""
        faulted = {fault.reporter.listed[0].element: fault.size_pu for fault in self.faults if fault not in but}
        return {
            each: any_currents(size_pu)
            for element, size_pu in (self.cleared | self.assumed_switched | faulted).items()
            for each in self._whole(element)
        }

    def _whole(self, element: Element) -> list[Element]:
        """All the legs of a line's circuit, or any other element alone."""
        legs = self._context.model.grid.legs_of[element.id] if element.kind == "line" else ()
        return [Element("line", leg) for leg in legs] or [element]

    def end(self, fault: TrackedFault, frame: SuperimposedFrame, ended_ns: int) -> None:
        """Reports a fault as cleared, and refines its location once no other's trip can be held up by that."""
        self.faults.remove(fault)
        self.cleared[fault.reporter.listed[0].element] = fault.size_pu
        fault.clear(frame.time_ns, ended_ns)
        fault.note_switching()
        self._unrefined.append(fault)
        if not self.may_trip:
            self._refine(frame.time_ns)
        self._context.alarms.end_for_fault(frame.time_ns, fault.id)

    def close(self, time_ns: int) -> list[TrackedFault]:
        """Gives the faults that are not known to be over."""
        standing, self.faults = self.faults, []
        self._refine(time_ns)
        for fault in standing:
            fault.refine(time_ns)
        return standing

    def _refine(self, time_ns: int) -> None:
        while self._unrefined:
            (fault := self._unrefined.pop(0)).refine(time_ns)
            self._context.alarms.end_for_fault(time_ns, fault.id)
