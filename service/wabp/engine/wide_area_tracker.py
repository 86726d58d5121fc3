"""Fits the later states of a disturbance on the wide-area model: breakers open, and faults spread or end."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from wabp.common.arrays import Complexes
from wabp.common.timestamps import SECOND_NS
from wabp.elements.history import FrameHistory, SuperimposedFrame
from wabp.elements.prefault import SETTINGS as PREFAULT
from wabp.elements.voltage import has_recovered
from wabp.engine.classifier import FaultClassifier
from wabp.engine.fault import TrackedFault
from wabp.engine.metered_lines import MeteredLines
from wabp.engine.open_faults import OpenFaults
from wabp.engine.rival_check import RivalCheck
from wabp.engine.routes import SETTINGS as ROUTE
from wabp.engine.teed_terminals import TeedTerminals
from wabp.locate.wide_area.assessment import SETTINGS as LISTING
from wabp.locate.wide_area.assessment import AreaAssessment
from wabp.locate.wide_area.inception import frames_with_current
from wabp.locate.wide_area.problem import EstimationProblem, open_terminal
from wabp.locate.wide_area.tracking import TrackedState, follow
from wabp.measure.observation import Observation
from wabp.model.circuit import Element


@dataclass(frozen=True)
class RefitSettings:
    """When a fault is fitted again. Shares are of the superimposed phasors."""

    # A frame that has moved more is fitted, well before the permissive state_unchanged would fail.
    refit_share: float = 0.05
    edge_share: float = 0.1  # a larger move is an edge, and not a machine's decay
    max_candidates: int = 6  # each costs a fit, and with more nothing could trip
    retries: int = 3  # in a row for a frame that fits nothing, as it may be in an edge
    retry_cycles: int = 5  # between later tries, to spare the processor
    looked_back_frames: int = 40  # searched for a second fault's start: longer than both timers
    fit_ahead_cycles: float = 3.5  # a trip needs a fit that is this fresh
    kept_free_cycles: float = 1.5  # before a timer runs out: a fit that is begun later holds up the trip
    search_free_cycles: float = 5  # the same for the search for a further fault, which takes longer
    overdue_cycles: int = 5  # a withheld trip is fitted in every frame for so long
    first_state_windows: float = 2  # a fault that was located longer ago is in a later state
    whole_frame_cycles: float = 2.5  # the longest wait for a frame that lacks no device
    like_first_factor: float = 1.5  # times the first state's misfit: a later state has the same errors of the model
    open_end_probability: float = 0.001  # if likelier, an amended model has had a say in the breakers' state


SETTINGS = RefitSettings()


class WideAreaTracker:
    """Follows the faults that have no differential, and looks for further ones on such lines."""

    def __init__(
        self, faults: OpenFaults, classifier: FaultClassifier, history: FrameHistory, metered: MeteredLines
    ) -> None:
        self._open, self._classifier, self._history, self._metered = faults, classifier, history, metered
        self._fitted = self._last_state = history.frames[0]
        self._edge_ns = 0  # between the last state and this one
        self._misfits = 0  # frames in a row that the known faults did not explain
        self._fits = 0  # of this state
        self._rivals = RivalCheck(faults, classifier, history)
        self._whole_ns = 0  # the last frame that lacked no device

    def advance(self, frame: SuperimposedFrame, may_fit: bool) -> bool:
        """Takes the newest frame. True when nothing is left to watch."""
        over = may_fit and frame.is_steady and frame.is_usable and self._wants_fit(frame) and self._fit(frame)
        if any(not fault.differential for fault in self._open.faults) and not self._misfits:
            self._open.explained_ns = frame.time_ns
        return over

    def take_initial_state(self, frame: SuperimposedFrame) -> None:
        if not any(
            fault.first.time_ns < frame.time_ns - self._history.window_ns * SETTINGS.first_state_windows
            for fault in self._open.faults
        ):
            self._fitted = frame

    def _wants_fit(self, frame: SuperimposedFrame) -> bool:
        history = self._history
        tracked_faults = [fault for fault in self._open.faults if not fault.differential]
        if frame.time_ns - self._fitted.time_ns < PREFAULT.independent_cycles * history.cycle_ns:
            return False
        is_superseded = frame.time_ns < self._classifier.context.backlog.newest_ns
        if is_superseded and history.moved(frame, self._fitted) <= SETTINGS.edge_share:
            return False  # it shows no new state, and a newer frame is waiting
        frame_ns = max(history.cycle_ns, history.interval_ns)
        about_to_trip = any(fault.is_about_to_trip(SETTINGS.kept_free_cycles * frame_ns) for fault in self._open.faults)
        if (
            self._open.faults and not tracked_faults
        ):  # only another fault, on a line with no differential, is looked for
            new_state = self._misfits or history.moved(frame, self._fitted) > ROUTE.same_state_share
            is_near = any(each.is_about_to_trip(SETTINGS.search_free_cycles * frame_ns) for each in self._open.faults)
            return bool(new_state) and not (is_near or self._metered.protect_all())
        # A frame that lacks a device says less, so a whole one is waited for, though not for long.
        if frame.fresh is None or all(frame.fresh[fault.assessment.problem.chosen].all() for fault in tracked_faults):
            self._whole_ns = frame.time_ns
        elif frame.time_ns - max(self._whole_ns, history.last_edge_ns) < SETTINGS.whole_frame_cycles * history.cycle_ns:
            return False
        timing = [fault for fault in tracked_faults if not fault.is_due_within(-SETTINGS.overdue_cycles * frame_ns)]
        ahead_ns = round(SETTINGS.fit_ahead_cycles * frame_ns)
        due = [
            fault
            for fault in timing
            if fault.reporter.breakers and fault.is_due_within(ahead_ns) and fault.may_need_fit
        ]
        needed = 2 if self._rivals.is_contested or any(fault.state.tripped for fault in tracked_faults) else 1
        asked = bool(due) and not (
            self._fits >= needed and (about_to_trip or all(self._is_ready(each, frame, ahead_ns) for each in due))
        )
        asked |= any(fault.wide_area.rivalled for fault in timing)
        lost = any(fault.wide_area.fitted is None for fault in tracked_faults)
        asked |= lost and frame.time_ns - self._fitted.time_ns > SETTINGS.retry_cycles * history.cycle_ns
        unjudged = not (self._open.faults or self._misfits)
        return (
            asked
            or unjudged
            or 0 < self._misfits < SETTINGS.retries
            or history.moved(frame, self._fitted) > SETTINGS.refit_share
        )

    def _is_ready(self, fault: TrackedFault, frame: SuperimposedFrame, ahead_ns: int) -> bool:
        """Whether the last fit will still be fresh when its timer runs out, and lets it trip."""
        fresh_for_ns = self._fitted.time_ns + ahead_ns - frame.time_ns
        return not self._misfits and fault.would_trip(frame, fresh_for_ns)

    def _fit(self, frame: SuperimposedFrame) -> bool:
        history = self._history
        if (moved := history.moved(frame, self._fitted)) > SETTINGS.edge_share:
            if moved > ROUTE.same_state_share or frame.time_ns - self._edge_ns > history.window_ns + history.cycle_ns:
                self._last_state = self._fitted
            self._edge_ns = history.edge_ns(self._last_state, frame)
            self._misfits, self._fits = min(self._misfits, 1), 0
        self._fits, self._rivals.is_contested = self._fits + 1, True
        inception_ns = self._open.inception_ns or history.frames[0].time_ns
        edge_ns = max(self._edge_ns, inception_ns)
        stress_pu = max((fault.assessment.problem.voltage_pu for fault in self._open.faults), default=0.0)
        observation = replace(
            history.observe_later(frame, self._last_state, edge_ns, inception_ns), stress_pu=stress_pu
        )
        self._fitted = frame
        tracked_faults = [fault for fault in self._open.faults if not fault.differential]
        # Stage 2 opens more than the model of one line can follow.
        over = [
            f
            for f in tracked_faults
            if f.state.failed_buses and has_recovered(observation, self._classifier.area.is_current)
        ]
        for fault in over:
            fault.wide_area.lose_track()
            fault.wide_area.ended = True
        explained = [fault in over or self._follow(fault, frame, observation) for fault in tracked_faults]
        if len(self._open.faults) == len(tracked_faults) == 1 and self._gives_way(
            tracked_faults[0], frame, observation, edge_ns
        ):
            explained = [True]
        self._misfits = 0 if explained and all(explained) else self._misfits + 1
        # One frame that fits nothing may be the start of an edge.
        if self._misfits > 1 and self._seek_cause(frame, observation, edge_ns, tracked_faults):
            return True
        ended = [fault for fault in tracked_faults if fault.wide_area.ended]
        for fault in ended:
            self._open.end(fault, frame, self._edge_ns or frame.time_ns)
        return bool(ended and not self._open.faults)

    def _follow(self, fault: TrackedFault, frame: SuperimposedFrame, observation: Observation) -> bool:
        """Fits a fault's later state. True if it fits within the stated errors. A poorer fit is taken too."""
        best: tuple[float, list[TrackedState], bool] | None = None
        within = False
        for problem, amended, held in self._later_problems(fault, frame, observation):
            tracked_states, chi2 = follow(
                problem, fault.reporter.listed, not (amended or self._open.assumed_switched or fault.state.failed_buses)
            )
            misfit = chi2 / len(problem.data.vector)
            within = (
                problem.is_within_uncertainty(chi2) or misfit < SETTINGS.like_first_factor * fault.assessment.misfit
            )
            if held and not (within and (not best or best[0] > LISTING.max_misfit)):
                within = False
                continue
            if held:
                self._classifier.block(np.isin(problem.area.device_of, held), "frozen_data")
            if within or not best or misfit < best[0]:
                best = misfit, tracked_states, amended
            if within:
                break
        if best and (within or best[0] < LISTING.max_misfit):
            misfit, tracked_states, amended = best
            # A model that had to be amended cannot decide on a new state of the breakers.
            guesses = len(self._open.assumed_switched) + (
                amended and any(tracked.one_end_open > SETTINGS.open_end_probability for tracked in tracked_states)
            )
            fault.follow(frame, tracked_states, misfit, guesses)
            if self._open.assumed_switched:  # what is free to draw any current can hide the fault's
                fault.wide_area.ended &= has_recovered(observation, self._classifier.area.is_current)
        else:
            fault.wide_area.lose_track()
        return within

    def _later_problems(
        self, fault: TrackedFault, frame: SuperimposedFrame, observation: Observation
    ) -> Iterator[tuple[EstimationProblem, bool, list[int]]]:
        """The estimation problems for a later frame, the strictest first.

        With each comes whether its model was amended for bad data or topology, and the devices that it leaves out as
        holding their values.
        """
        assessment, history = fault.assessment, self._history
        if len(fault.reporter.listed) > SETTINGS.max_candidates:
            return
        # The bad data that was allowed for may have passed, as a CT's saturation does.
        firsts = (
            [(assessment.as_stated_problem, False), (assessment.problem, True)]
            if assessment.as_stated_problem
            else [(assessment.problem, False)]
        )
        others = self._open.free_elements(but=[fault])
        openings = self._open_terminals(fault, observation)
        for first, amended in firsts:
            for reading in self._readings(frame, observation):
                for opened in openings:
                    if problem := first.later(reading, others | opened):
                        yield problem, amended, []
        # With several devices left out, almost any state would fit.
        if len(held := list(history.held_devices())) == 1:
            live = np.where(np.isin(assessment.problem.area.device_of, held)[:, None], np.nan, observation.superimposed)
            if problem := firsts[0][0].later(replace(observation, superimposed=live), others | openings[-1]):
                yield problem, False, held

    def _open_terminals(self, fault: TrackedFault, observation: Observation) -> list[dict[Element, Complexes]]:
        """What the legs of the listed teed circuits may draw, for each set of their terminals that may be open."""
        problem, phasors = fault.assessment.problem, observation.prefault + observation.superimposed
        model, size_pu = problem.area.model, max(fault.reporter.listed[0].current_pu, problem.current_pu)
        circuits = {
            model.protected_circuit(each.element.id): None
            for each in fault.reporter.listed
            if each.element.kind == "line"
        }
        openings = [TeedTerminals(each, problem.area).openings(phasors) for each in circuits if each.junctions]
        # Only the likeliest tee is tried in each of its states. Any other is left free.
        rest = [end for each in openings[1:] for end in each[-1]]
        return [
            {Element("line", leg): open_terminal(model.lines[leg], bus, size_pu) for bus, leg in [*opened, *rest]}
            for opened in (openings[0] if openings else [[]])
        ]

    def _readings(self, frame: SuperimposedFrame, observation: Observation) -> Iterator[Observation]:
        """The frame's observation: as it is, without the voltages of open bays, and as part of a swing."""
        yield observation
        if without_bays := self._classifier.without_dead_bays(observation):
            yield without_bays
        if self._history.is_drifting():
            earlier = self._history.before(frame.time_ns)
            moved = np.nan_to_num(frame.superimposed - earlier.superimposed)
            yield replace(observation, drift_per_s=moved * SECOND_NS / (frame.time_ns - earlier.time_ns))

    def _gives_way(self, fault: TrackedFault, frame: SuperimposedFrame, observation: Observation, edge_ns: int) -> bool:
        """Ends the fault and opens another, if the frame shows its line cleared and that other faulted."""
        if rival := self._rivals.replacement(fault, frame, observation, edge_ns, bool(self._misfits)):
            fault.wide_area.lose_track()
            fault.wide_area.ended = fault.wide_area.found_open = True
            self._open_later(frame, rival, edge_ns)
        return rival is not None

    def _seek_cause(
        self, frame: SuperimposedFrame, observation: Observation, edge_ns: int, tracked_faults: Sequence[TrackedFault]
    ) -> bool:
        """The known faults do not explain the frame: more has opened, or another fault has begun.

        True if no fault was open, and there still is none.
        """
        classifier = self._classifier
        if (tracked_faults or self._open.cleared) and has_recovered(observation, classifier.area.is_current):
            for fault in tracked_faults:
                fault.wide_area.ended = True
            self._misfits = 0
            return not self._open.faults
        assessment = classifier.assess(
            observation, self._open.free_elements(), [frame.time_ns], tolerant=not self._open.explained_ns
        )
        if assessment and classifier.is_fault(assessment) and (assessment.fits or not self._open.explained_ns):
            self._open_later(frame, assessment, edge_ns)
        elif not self._open.faults:
            return classifier.dismiss(frame.time_ns, assessment) or bool(self._open.cleared)
        elif tracked_faults and assessment and assessment.fits and assessment.no_fault and assessment.no_fault.element:
            if any(fault.wide_area.fitted is None for fault in tracked_faults):
                self._open.assumed_switched[assessment.no_fault.element] = assessment.problem.current_pu
        else:
            self._misfits *= any(fault.wide_area.fitted is None for fault in tracked_faults)
            return False
        for fault in tracked_faults:
            self._follow(fault, frame, observation)
        self._misfits *= any(fault.wide_area.fitted is None for fault in tracked_faults)
        return False

    def _open_later(self, frame: SuperimposedFrame, assessment: AreaAssessment, edge_ns: int) -> None:
        """Opens a second fault, timed from the last edge or from when its own current can be seen to have begun."""
        if self._open.assumed_switched:
            assessment = replace(assessment, is_unconfirmed=True)
        frames = self._history.frames[-SETTINGS.looked_back_frames :]
        changes = [each.scaled * self._history.thresholds[:, None] for each in frames]
        if count := frames_with_current(assessment, self._open.free_elements(), changes):
            edge_ns = min(edge_ns, frames[-count].time_ns - self._history.cycle_ns // 2)
        edge_ns = max(edge_ns, self._history.began_after_ns(frame))  # the last edge may be the first fault's clearing
        self._open.open(assessment, [frame], edge_ns, edge_ns)
