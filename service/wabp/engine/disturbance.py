"""One disturbance, from its first pickup until the grid is steady again."""

import math
from collections import deque
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from wabp.common.arrays import Complexes, Floats
from wabp.common.pausing import spend
from wabp.common.timestamps import MILLISECOND_NS, SECOND_NS
from wabp.elements.history import FrameHistory, SuperimposedFrame
from wabp.elements.instruments import dead_bay_voltages, dead_currents, single_device_failure
from wabp.elements.prefault import Frame
from wabp.engine.classifier import FaultClassifier
from wabp.engine.context import Context
from wabp.engine.device_supervision import OPEN_BAY
from wabp.engine.fault import TrackedFault
from wabp.engine.inception import InceptionDetector, InitialState
from wabp.engine.metered_lines import MeteredLines
from wabp.engine.open_faults import OpenFaults
from wabp.engine.tracker import FaultTracker
from wabp.events import Trip
from wabp.locate.wide_area.assessment import AreaAssessment
from wabp.locate.wide_area.measurement_model import MeasurementModel


@dataclass(frozen=True)
class DisturbanceSettings:
    """How long a disturbance is followed."""

    max_unexplained_ns: int = 400 * MILLISECOND_NS  # longer than both timers: what fits nothing by then is given up
    settling_windows: float = 2  # beyond that, for the phasors to show the last edge
    max_fault_ns: int = 2 * SECOND_NS  # beyond the timers. The pre-fault value is then too old to fit against
    new_event_ratio: float = 3.0  # a change so many times larger than the one that was classified is another event
    breaker_cycles: float = 2.5  # with frames further apart, a breaker may have opened before the first
    same_edge_cycles: float = 0.25  # two estimates of one inception differ by less
    peak_frames: int = 12  # over which its size is taken: longer than a normal clearing
    dead_line_windows: float = 2.5  # phasors that move for so long may be a dead line's


SETTINGS = DisturbanceSettings()
_FRAME_COST_MS = 0.5  # of the elements and the scheme, for a frame that has waited


class Disturbance:
    """Opens the faults of one disturbance, and has them tracked until it is over.

    It classifies the first state, and any later one in which another line's differential operates.
    """

    def __init__(
        self,
        context: Context,
        area: MeasurementModel,
        since: Sequence[Frame],
        history: FrameHistory,
        windows_ns: NDArray[np.int64],
        fault_id: str,
        in_hindsight: bool = False,
    ) -> None:
        """`since` ends with the frame that picked up or, `in_hindsight`, holds it."""
        self.area, self._context, self._history = area, context, history
        self.id = fault_id
        self._metered = MeteredLines(context, area, windows_ns)
        self._classifier = FaultClassifier(context, area, history, self._metered, fault_id)
        self._open = OpenFaults(self._classifier, history, self._metered)
        self._tracker = FaultTracker(self._open, self._classifier, history, self._metered)
        taken = [self._take(self._in_area(frame)) for frame in since]
        picked_up = (frame for frame in taken if in_hindsight and np.abs(frame.scaled).max() >= 1)
        self._start_ns = self._steady_ns = next(picked_up, taken[-1]).time_ns
        self._inception: InceptionDetector | None = InceptionDetector(history, history.frames[0], self._start_ns)
        self._of_inception: dict[str | None, TrackedFault] = {}  # by the line that a differential selected
        self._classified_size = 0.0
        widest = context.model.protection.widest
        timers_ns = round((widest.trip_delay_ms + widest.breaker_failure_ms) * MILLISECOND_NS)
        self._lifetime_ns = timers_ns + SETTINGS.max_fault_ns
        self._is_working = False  # also while a solver has paused
        self._waiting: deque[Frame] = deque()  # the frames of the area that have come since it did
        self.outcome: Literal["settled", "swing"] | None = None
        self.standing: list[TrackedFault] = []  # the faults that were not over when it settled

    def add(self, measured: Frame) -> None:
        """Takes the next frame to the trip logic of each open fault. This is the trip path, and runs first."""
        if self._is_working:
            self._waiting.append(self._in_area(measured))
        else:
            self._decide(self._in_area(measured))

    def work(self, standing_lines: Collection[str]) -> None:
        """Publishes pickups, locates and tracks, on the newest frame. `standing_lines` are faulted from before."""
        self._is_working = True
        self._work(standing_lines)
        while self._waiting and not self.outcome:
            spend(_FRAME_COST_MS)
            self._decide(self._waiting.popleft())
            self._work(standing_lines)
        self._is_working = False

    def _decide(self, measured: Frame) -> None:
        elapsed_ns = self._history.timer_step_ns(measured.time_ns)
        frame = self._take(measured)
        for fault in self._open.faults:
            fault.decide(frame, elapsed_ns)

    def _work(self, standing_lines: Collection[str]) -> None:
        history, opened = self._history, self._open
        frame, known = history.frames[-1], {*standing_lines, *opened.lines}
        operating_ns = self._metered.newly_operating(known)
        if not (self._classified_size or operating_ns) and history.is_swing(self._start_ns):
            self.outcome = "swing"
            return
        if frame.is_steady:
            self._steady_ns = frame.time_ns
        elif frame.time_ns - self._steady_ns > SETTINGS.dead_line_windows * history.window_ns:
            self._block_dead_bays(frame)
        if frame.is_steady or frame.time_ns - self._start_ns >= history.window_ns:
            self._classifier.pickups.publish(frame)
        if not self._inception and (
            operating_ns or (not self.had_fault and frame.size > SETTINGS.new_event_ratio * self._classified_size)
        ):
            self._start_inception(operating_ns or frame.time_ns)
        is_no_fault = False
        if inception := self._inception:
            if first := inception.poll(may_be_swing=not operating_ns):
                is_no_fault = self._classify(inception, first, standing_lines)
            self._inception = None if inception.complete else inception
        over = self._tracker.advance(frame, may_fit=not (self._inception or opened.has_deferred_trip))
        if (is_no_fault and frame.is_steady and not opened.faults) or (over and not (self._inception or operating_ns)):
            self._settle(frame)
        elif (
            frame.time_ns
            > max(self._start_ns, opened.explained_ns)
            + SETTINGS.settling_windows * history.window_ns
            + SETTINGS.max_unexplained_ns
        ):
            if not self.had_fault:
                self._classifier.raise_unexplained(frame.time_ns)
            self._settle(frame)
        elif frame.time_ns > self._start_ns + self._lifetime_ns and not opened.is_timing:
            self._settle(frame)

    @property
    def had_fault(self) -> bool:
        return bool(self._open.explained_ns)

    @property
    def may_trip_next_frame(self) -> bool:
        return bool(self._due_next_frame())

    @property
    def is_timing_trip(self) -> bool:
        """Whether a timer runs that may end in a trip. One that has run out, with the trip withheld, does not count."""
        return any(fault.is_about_to_trip(self._lifetime_ns) for fault in self._open.faults)

    def next_trip_ns(self, newest_ns: int, within_ns: float) -> int | None:
        """The stamp of the frame that may give a trip, if that is so soon after the newest."""
        interval_ns = self._history.interval_ns
        for frames in range(1, 1 + math.ceil(within_ns / interval_ns)):
            ahead_ns = (frames + self.waiting_frames) * interval_ns
            if any(fault.is_about_to_trip(ahead_ns) for fault in self._open.faults):
                return newest_ns + frames * interval_ns
        return None

    def coming_trips(self) -> list[Trip]:
        frame, ahead_ns = self._history.frames[-1], self._history.interval_ns
        due = [] if self._is_working else self._due_next_frame()
        return [trip for fault in due for trip in fault.coming_trips(frame, ahead_ns)]

    def _due_next_frame(self) -> list[TrackedFault]:
        ahead_ns = self._history.interval_ns
        return [each for each in self._open.faults if each.is_about_to_trip(ahead_ns) or each.is_briefly_withheld]

    @property
    def waiting_frames(self) -> int:
        return len(self._waiting)

    @property
    def has_tripped(self) -> bool:
        return any(fault.state.tripped for fault in self._open.faults)

    @property
    def may_be_growing(self) -> bool:
        """Whether it was last classified as a fault beyond the reach, or as nothing that is known."""
        return not (self.had_fault or self._classifier.is_explained)

    @property
    def peak_levels(self) -> Floats:
        """[point in area]: the largest recent change, in multiples of the pickup."""
        scaled = [frame.scaled for frame in self._history.frames[-SETTINGS.peak_frames :]]
        scaled += [self._scaled(frame) for frame in list(self._waiting)[-SETTINGS.peak_frames :]]
        return np.asarray(np.fmax.reduce(np.abs(scaled)).max(-1), np.float64)

    def has_fault(self, fault_id: str) -> bool:
        return any(fault.id == fault_id for fault in self._open.faults)

    def restart_breaker_failure(self, fault_id: str) -> bool:
        """False if that fault is not open here. It is followed until the timer has had time to run out."""
        for fault in self._open.faults:
            if fault.id == fault_id:
                fault.state = fault.state.tripped_now()
                timer_ns = round(fault.settings.breaker_failure_ms * MILLISECOND_NS)
                due_ns = self._history.frames[-1].time_ns - self._start_ns + timer_ns
                self._lifetime_ns = max(self._lifetime_ns, due_ns + self._history.window_ns)
                return True
        return False

    def finish(self, standing_lines: Collection[str]) -> None:
        """The data has ended."""
        if self._inception and (first := self._inception.finish()):
            self._classify(self._inception, first, standing_lines)
        self._settle(self._history.frames[-1])

    def _in_area(self, frame: Frame) -> Frame:
        return Frame(frame.time_ns, frame.phasors.take(self.area.rows, 0))

    def _take(self, frame: Frame) -> SuperimposedFrame:
        self._metered.add(frame)
        return self._history.add(frame.time_ns, frame.phasors)

    def _start_inception(self, start_ns: int) -> None:
        frames = self._history.frames
        base = next(
            (frame for frame in reversed(frames) if frame.time_ns <= start_ns - self._history.window_ns), frames[0]
        )
        self._inception, self._of_inception = InceptionDetector(self._history, base, start_ns), {}

    def _classify(self, inception: InceptionDetector, first: InitialState, standing_lines: Collection[str]) -> bool:
        """Opens a fault for each line that a differential selects, or else for what the wide-area fit finds.

        True if the state is known to be no fault.
        """
        classifier, opened, time_ns = self._classifier, self._open, self._history.frames[-1].time_ns
        self._classified_size = max(first.frames[-1].size, 1e-9)
        classifier.pickups.publish(first.frames[-1], time_ns)
        own = list(self._of_inception.values())
        has_prefault = not self._history.memory.is_assumed
        if has_prefault and not self.had_fault and self._block_single_device(first):
            return True
        if has_prefault and not own:
            self._block_false_data(first)
        others = opened.free_elements(but=own)
        known = {*standing_lines, *opened.lines} - {leg for fault in own for leg in fault.legs}
        found: dict[str | None, AreaAssessment | None] = classifier.initial_state(
            first, known, others, self._of_inception.keys()
        )
        for line, assessment in found.items():
            fault, is_fault = self._of_inception.get(line), assessment is not None and classifier.is_fault(assessment)
            if assessment and is_fault and fault:
                if not assessment.is_bettered_by(fault.assessment):
                    opened.locate(fault, assessment, first.frames)
            elif assessment and is_fault:
                inception_ns = self._inception_ns(first, line)
                self._of_inception[line] = opened.open(assessment, first.frames, inception_ns, inception.start_ns)
            elif fault and not line:  # more frames do not bear the first result out
                opened.locate(fault, replace(fault.assessment, is_unconfirmed=True), first.frames)
        self._tracker.wide_area.take_initial_state(first.frames[-1])
        if opened.faults or len(first.frames) < 2:
            return False
        return classifier.dismiss(time_ns, found.get(None))

    def _inception_ns(self, first: InitialState, line: str | None) -> int:
        """The state's, or that of the line's own differential if later: two faults a cycle apart make one edge."""
        own_ns = self._metered.inception_ns(line, first.base.time_ns, first.frames[0].time_ns) if line else 0
        is_later = own_ns > first.inception_ns + SETTINGS.same_edge_cycles * self._history.cycle_ns
        return own_ns if is_later else first.inception_ns

    def _block_single_device(self, first: InitialState) -> bool:
        area, observation = self.area, first.observation
        failure = single_device_failure(
            observation.prefault,
            observation.superimposed,
            self._history.thresholds,
            area.is_current,
            area.device_of,
            area.bus_of,
        )
        if failure:
            self._classifier.block(failure.points, failure.reason)
        return failure is not None

    def _block_false_data(self, first: InitialState) -> None:
        """Blocks a CT that fails as the fault begins, and a device that does not show the fault when the others do."""
        area, history, classifier = self.area, self._history, self._classifier
        if not self.had_fault and history.interval_ns < SETTINGS.breaker_cycles * history.cycle_ns:
            dead = dead_currents(first.observation, history.thresholds, area.is_current, area.bus_of)
            classifier.block(dead, "ct_failure")
        reason = "frozen_data" if self.had_fault else "bad_clock"
        classifier.block(classifier.silent_terminals(first, self._open.lines), reason)

    def _block_dead_bays(self, frame: SuperimposedFrame) -> None:
        """Leaves out a dead line's voltage, which rings at its own frequency and would keep every frame unsteady."""
        area, least = self.area, np.abs(self._history.memory.phasors + frame.superimposed).min(-1)
        self._classifier.block(
            dead_bay_voltages(least, self._history.thresholds, area.is_current, area.device_of), OPEN_BAY
        )

    def _scaled(self, frame: Frame) -> Complexes:
        """A waiting frame's superimposed phasors, in multiples of the pickup."""
        superimposed = self._history.memory.superimposed(frame.time_ns, frame.phasors)
        return np.asarray(superimposed / self._history.thresholds[:, None], np.complex128)

    def _settle(self, frame: SuperimposedFrame) -> None:
        """Unless a waiting frame shows a new event: the engine's pickups have passed that over as this one's."""
        while self._waiting:
            if (np.abs(self._scaled(self._waiting[0]) - frame.scaled)[~self._history.dropped] >= 1).any():
                return
            self._take(self._waiting.popleft())
        self.standing = self._open.close(frame.time_ns)
        if all(fault.id != self._classifier.id for fault in self.standing):
            self._context.alarms.end_for_fault(frame.time_ns, self._classifier.id)
        self.outcome = "settled"
