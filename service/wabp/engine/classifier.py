"""The fault classifier: selects the zones for one disturbance, and has the locator find the line in them."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from wabp.common.arrays import Complexes, Mask, present
from wabp.common.pausing import spend
from wabp.common.timestamps import SECOND_NS
from wabp.elements.history import FrameHistory
from wabp.elements.instruments import dead_bay_voltages
from wabp.elements.phase_selector import phases_of, select_phases
from wabp.elements.voltage import is_plain_fault, is_recovery, looks_like_fault
from wabp.engine.context import Context
from wabp.engine.inception import InitialState
from wabp.engine.metered_lines import MeteredLines
from wabp.engine.pickups import Pickups
from wabp.events import FaultType
from wabp.locate.phasor_locator import locate
from wabp.locate.wide_area.assessment import SETTINGS as LISTING
from wabp.locate.wide_area.assessment import AreaAssessment
from wabp.locate.wide_area.measurement_model import MeasurementModel
from wabp.locate.wide_area.observation import AreaObservation
from wabp.locate.wide_area.problem import EstimationProblem, Selection, lost_flow
from wabp.measure.observation import Observation
from wabp.model.circuit import Element


@dataclass(frozen=True)
class ClassifierSettings:
    """What counts as a fault, and what as explained."""

    no_fault_probability: float = 0.1  # a disturbance that is less likely to be a fault needs no more watching
    explained_probability: float = 0.5  # switching or load is taken as the cause if it is likelier than not
    switched_probability: float = 0.99  # the topology is changed only for a switching that is so sure
    max_located_misfit: float = 30.0  # a worse fit says nothing of the place
    clean_carry_share: float = 0.5  # of what carrying the voltage along a sound line may miss by
    max_searches: int = 1  # for bad data, that may fail in one disturbance: each holds up the next frames
    unexplained_alarm_ns: int = 10 * SECOND_NS  # long enough for an operator to see
    closed_pickups: float = 0.25  # a line end with more load in every phase is closed
    same_shift_cosine: float = 0.99  # buses whose vector groups differ by 30 degrees or more have less


SETTINGS = ClassifierSettings()
_AREA_COST_MS = 2  # counted even if the area was kept, as that differs between a live run and an analysis


class FaultClassifier:
    """Decides whether one disturbance is a fault, and where. It blocks the devices that it finds to be false."""

    def __init__(
        self, context: Context, area: MeasurementModel, history: FrameHistory, metered: MeteredLines, fault_id: str
    ) -> None:
        self.context, self.area, self._history, self._metered = context, area, history, metered
        self.id = fault_id
        self.pickups = Pickups(context, area, history.thresholds, fault_id)
        self.is_explained = False  # as switching, load or a failed device
        self._switching = context.topology.now
        self._failed_searches = 0
        self._last_problem: EstimationProblem | None = None

    def initial_state(
        self,
        first: InitialState,
        known: Collection[str],
        others: Mapping[Element, Complexes],
        open_: Collection[str | None],
    ) -> dict[str | None, AreaAssessment | None]:
        """An assessment for each line that its differential selects, or else one of the wide-area fit under None.

        `known` lines and `others` are faulted or cleared already. `open_` has the keys of the last result for this
        state.
        """
        metered, times_ns = self._metered, [frame.time_ns for frame in first.frames]
        operating, sound = metered.operating(times_ns, known), {*known, *metered.restrained(times_ns)}
        if self._history.memory.is_assumed:
            selected = [line for line in metered.select_without_prefault(times_ns[-1]) if line in operating]
            lines = [line for line in open_ if line] or selected
            return {line: self._on_line(line, self._sound(first.observation), times_ns[-1], others) for line in lines}
        if not open_:
            self.block(metered.exchanged(operating, self._sound(first.observation)), "ct_wiring")
        observation, operating = self._sound(first.observation), list(filter(metered.protects, operating))
        lines = [line for line in open_ if line] or ([] if open_ else metered.select(operating, sound, observation))
        if lines:
            return {line: self._on_line(line, observation, times_ns[-1], others) for line in lines}
        if others and not (operating or open_):
            return {}
        silent = self._silent(first) & (not others)
        if assessment := self.assess(observation, others, times_ns, silent=silent):
            self._block_late(assessment, silent)
            # A differential that a bad CT would explain names no line through a fit that has had to allow for one.
            unproven = {
                Element("line", name)
                for name in metered.carry_through(observation, operating, SETTINGS.clean_carry_share)
            }
            if assessment.provisional and assessment.candidates and assessment.candidates[0].element in unproven:
                assessment = replace(assessment, is_unconfirmed=True)
        return {} if others and assessment and not (assessment.fits or open_) else {None: assessment}

    def assess(
        self,
        observation: Observation,
        others: Mapping[Element, Complexes],
        times_ns: Collection[int],
        tolerant: bool = True,
        silent: Mask | None = None,
    ) -> AreaAssessment | None:
        """By the wide-area fit, in the zones that the directions select. None without points or pre-fault values."""
        if self._history.memory.is_assumed:
            return None
        selection, unsure = self._selection(observation, times_ns, others), self._switching.unsure
        tolerant &= self._failed_searches < SETTINGS.max_searches and looks_like_fault(
            observation, self.area.is_current
        )
        alternatives = self._alternatives(observation, silent)
        in_area = AreaObservation(self.area, observation, selection, unsure, others, None, alternatives, tolerant)
        if (assessment := self._locate(in_area)) is None:
            return None
        self._failed_searches += tolerant and not assessment.fits
        first = assessment.candidates[0].element if assessment.candidates else None
        # A line that may be open fits its neighbours' faults too, and only a good fit overrules a relay element.
        if first and (first.id in self.context.topology.doubted or (first in selection.sound and not assessment.fits)):
            assessment = replace(assessment, is_unconfirmed=True)
        return assessment if others else self._with_type(assessment, self._selected_type(assessment))

    def assess_without(
        self, line: Element, own: EstimationProblem, observation: Observation, others: Mapping[Element, Complexes]
    ) -> AreaAssessment | None:
        """By the wide-area fit, supposing that the line has been cleared. `own` is the problem of its fault."""
        legs = self.context.model.grid.legs_of[line.id]
        area = self.context.areas.switched(self.area, self._switching.out.union(legs))
        spend(_AREA_COST_MS)
        load_pu = float(np.nan_to_num(np.abs(observation.prefault[area.is_current])).max(initial=1))
        unsure, others = (
            self._switching.unsure,
            {**others, **{Element("line", leg): lost_flow(2 * load_pu) for leg in legs}},
        )
        cleared = AreaObservation(
            area,
            observation,
            Selection(),
            unsure,
            others,
            self.area,
            may_have_bad_data=False,
            earlier=own,
            is_rival=True,
        )
        return locate(self.context.model, cleared)

    def rests_on_one_device(self, assessment: AreaAssessment, others: Mapping[Element, Complexes]) -> bool:
        """Whether a further fault vanishes without some device at its own line's ends that is at one of `others` too.

        A device that holds its values in the first fault makes a differential on each of its other lines as soon as a
        breaker opens. The real fault nearby then makes every other device confirm that.
        """
        area, grid, first = self.area, self.context.model.grid, assessment.candidates[0].element
        if first.kind != "line":
            return False
        faulted_buses = {bus for other in others if other.kind == "line" for bus in grid.line[other.id].buses}
        shared = [point.branch in grid.legs_of[first.id] and point.bus in faulted_buses for point in area.points]
        for device in np.unique(area.device_of[shared]):
            rest = _without(assessment.problem.observation, area.device_of == device)
            unsure = self._switching.unsure
            found = locate(
                self.context.model, AreaObservation(area, rest, Selection(), unsure, others, None, (), False)
            )
            if found is None or not found.is_located:
                return True
        return False

    def without_dead_bays(self, observation: Observation) -> Observation | None:
        """The observation without the line-side VTs of open bays. None if there is no such VT."""
        least = np.minimum(np.abs(observation.prefault), np.abs(observation.prefault + observation.superimposed)).min(
            -1
        )
        doubted = dead_bay_voltages(least, self._history.thresholds, self.area.is_current, self.area.device_of)
        return _without(observation, doubted) if doubted.any() else None

    def is_fault(self, assessment: AreaAssessment) -> bool:
        """Whether it gets a location. A plain fault that fits nothing does too, with the lines that come nearest."""
        data, observation, is_current = assessment.problem.data, assessment.problem.observation, self.area.is_current
        if assessment.problem.selection.circuit:
            return assessment.is_located
        if (
            assessment.misfit > LISTING.max_misfit
            and assessment.candidates
            and not assessment.problem.others
            and is_plain_fault(observation, is_current)
        ):
            return len(self._history.devices_moved(observation, data.points)) > 1
        if (
            not assessment.is_located
            or assessment.misfit > SETTINGS.max_located_misfit
            or is_recovery(observation, is_current)
        ):
            return False
        # The voltage of a dead line rings on, but there is no fault without a change of some current.
        currents = data.points[data.is_current]
        return bool(self._history.devices_moved(observation, currents) or not len(currents))

    def silent_terminals(self, first: InitialState, known: Collection[str]) -> Mask:
        """The points of devices that have not moved at all, though a closed line of theirs shows a differential."""
        area = self.area
        if not (silent := self._silent(first)).any():
            return silent
        operating = self._metered.operating([first.frames[0].time_ns], known)
        legs = {leg for name in operating for leg in self.context.model.grid.legs_of[name]}
        closed = (
            np.abs(first.observation.prefault).min(-1) > self._history.thresholds * SETTINGS.closed_pickups
        ) & area.is_current
        at_terminals = closed & silent & [point.branch in legs for point in area.points]
        return np.isin(area.device_of, area.device_of[at_terminals])

    def _silent(self, first: InitialState) -> Mask:
        """The points of devices that did not move when two or more others did."""
        silent = self._history.silent_points(first.base, first.frames[0])
        return silent & (len(self._history.devices_moved(self._sound(first.observation), np.flatnonzero(~silent))) > 1)

    def _block_late(self, assessment: AreaAssessment, silent: Mask) -> None:
        """Blocks for its clock a silent device that the fit had to leave out, and that should have picked up."""
        area = self.area
        if (left_out := silent & ~present(assessment.problem.observation.superimposed)).any() and self.is_fault(
            assessment
        ):
            expected = [
                np.abs(area.response(s.element) @ s.fit.drawn[..., None]).max((0, 2)) for s in assessment.listed
            ]
            unseen = left_out & ~area.is_current & (np.min(expected, axis=0) > self._history.thresholds)
            self.block(np.isin(area.device_of, area.device_of[unseen]), "bad_clock")

    def block(self, points: Mask, reason: str) -> None:
        """Leaves points of the area out, from this disturbance and until they are seen to be sound."""
        if points.any():
            self.context.devices.block(self._history.frames[-1].time_ns, self.area.rows[points], reason)
            self._history.drop(points)

    def dismiss(self, time_ns: int, assessment: AreaAssessment | None) -> bool:
        """Notes a disturbance that is no fault as switching, or as unexplained. True if it needs no more watching."""
        if assessment is None or (
            not assessment.fits and is_recovery(assessment.problem.observation, self.area.is_current)
        ):
            return True
        if assessment.misfit > LISTING.max_misfit:
            self.raise_unexplained(time_ns)
            return not looks_like_fault(assessment.problem.observation, self.area.is_current)
        no_fault = assessment.no_fault
        self.is_explained = (
            no_fault is not None
            and no_fault.what != "nothing"
            and assessment.no_fault_probability > SETTINGS.explained_probability
        )
        if (
            no_fault
            and no_fault.element
            and no_fault.what == "switching"
            and assessment.breakers_probability > SETTINGS.switched_probability
        ):
            self.context.topology.take_state(no_fault.element.id, no_fault.breakers)
        if assessment.fault_probability > SETTINGS.no_fault_probability:
            self.raise_unexplained(time_ns)
        return assessment.fault_probability <= SETTINGS.no_fault_probability

    def raise_unexplained(self, time_ns: int) -> None:
        message = "A disturbance fits no single fault or switching in the grid model."
        self.context.alarms.begin(
            time_ns, "unexplained", message, fault_id=self.id, lasting_ns=SETTINGS.unexplained_alarm_ns
        )

    def _locate(self, observation: AreaObservation) -> AreaAssessment | None:
        assessment = locate(self.context.model, replace(observation, earlier=self._last_problem))
        self._last_problem = assessment.problem if assessment else None
        return assessment

    def _on_line(
        self, line: str, observation: Observation, time_ns: int, others: Mapping[Element, Complexes]
    ) -> AreaAssessment | None:
        circuit, currents = self.context.model.protected_circuit(line), self._metered.before(line, time_ns)
        fault_type = self._metered.fault_type(line, currents) if currents else None
        terminals = self._metered.terminal_points(line)
        selection = Selection(
            circuit=circuit, phases=phases_of(fault_type) if fault_type else None, terminals=terminals
        )
        others = {other: shape for other, shape in others.items() if not circuit.includes(other)}
        phasors = self.without_dead_bays(observation) or observation
        on_line = AreaObservation(self.area, phasors, selection, self._switching.unsure, others)
        if assumed := self._history.memory.is_assumed:  # the load is then a part of the superimposed phasors
            on_line = replace(on_line, phasors=_without(phasors, ~terminals), branches_only=True)
        if (assessment := self._locate(on_line)) and assumed:
            assessment = replace(assessment, method="two-ended", is_unconfirmed=True)
        if assessment and not assessment.fault_type and self.area.positive_only[terminals].any():
            fault_type = fault_type or self._selected_type(assessment)
        return self._with_type(assessment, fault_type) if assessment else None

    def _selection(self, observation: Observation, times_ns: Collection[int], others: Collection[Element]) -> Selection:
        """Rules out each line whose differential restrains, and each zone whose boundaries all look outward."""
        restrained, circuit_of = self._metered.restrained(times_ns), self.context.model.protected_circuit
        sound = {Element("line", name) for name in restrained if not circuit_of(name).tap_pu}  # a tap hides weak faults
        if others:  # the directions are the larger fault's, and its current may saturate a neighbour's CT
            sound |= {Element("line", name) for name in self._metered.carry_through(observation, self._metered.names)}
        else:
            directions, lines = (
                self.pickups.directions(observation.superimposed),
                filter(None, self.area.branch_elements),
            )
            sound |= {line for line in lines if not self.context.zone_of(line).inward_boundaries(directions)}
        return Selection(sound=frozenset(sound))

    def _selected_type(self, assessment: AreaAssessment) -> FaultType | None:
        """By the phase selector, on the points that no transformer's vector group parts from the fault."""
        if not assessment.candidates or self._history.memory.load_has_moved:
            return None
        area, problem = self.area, assessment.problem
        shifts = np.array([area.model.shift_rad[bus] for bus in area.network.buses])
        same = (
            np.cos(shifts[area.bus_of] - shifts[area.terminals(assessment.candidates[0].element)[0]])
            > SETTINGS.same_shift_cosine
        )
        points = same & ~area.positive_only & present(problem.observation.superimposed)
        if not points.any() or assessment.candidates[0].element.kind == "transformer":
            return None
        return select_phases(problem.observation.superimposed[points] / self._history.thresholds[points, None])

    @staticmethod
    def _with_type(assessment: AreaAssessment, selected: FaultType | None) -> AreaAssessment:
        """The phase selector names the phases. A good fit on the same phases says whether they are earthed."""
        fitted = assessment.fault_type
        if not selected or (
            fitted and phases_of(fitted) == phases_of(selected) and assessment.misfit < LISTING.max_misfit
        ):
            return assessment
        # A fit that needs other phases has bent the fault to cover something that the model lacks.
        bent = fitted is not None and phases_of(fitted) != phases_of(selected)
        return replace(assessment, fault_type=selected, is_unconfirmed=assessment.is_unconfirmed or bent)

    def _sound(self, observation: Observation) -> Observation:
        return _without(observation, self._history.dropped)

    def _alternatives(
        self, observation: Observation, silent: Mask | None
    ) -> Iterator[tuple[MeasurementModel, Observation]]:
        """For if the first fit fails: without the devices, or the open lines, that are least sure."""
        if silent is not None and silent.any():
            yield self.area, _without(observation, silent)
        if bayless := self.without_dead_bays(observation):
            yield self.area, bayless
        if self._switching.idle & self.area.network.branch_index.keys():
            yield self.context.areas.switched(self.area, self._switching.out - self._switching.idle), observation


def _without(observation: Observation, points: Mask) -> Observation:
    return replace(observation, superimposed=np.where(points[:, None], np.nan, observation.superimposed))
