"""One disturbance, from its first pickup until the grid is steady again."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from wabp.arrays import Complexes, Floats
from wabp.detect.elements import has_recovered, is_balanced
from wabp.detect.lone import lone_failure
from wabp.detect.reference import Frame, Reference
from wabp.detect.trace import Step, Trace
from wabp.events import derived_id
from wabp.locate.case import anything, lost_flow
from wabp.locate.choose import first_case, judge
from wabp.locate.follow import follow
from wabp.locate.onset import frames_with_current
from wabp.locate.terminals import OPEN
from wabp.locate.verdict import Verdict, within_uncertainty
from wabp.locate.view import Element, View
from wabp.measure.observation import Observation
from wabp.protect.context import Context
from wabp.protect.fault import MAX_MISFIT, Fault
from wabp.protect.pickups import Pickups
from wabp.timestamps import SECOND_NS

_FAULT_PROBABILITY = 0.9  # a less likely fault gets no location
_HARMLESS_PROBABILITY = 0.1
_REJUDGE_SHARE = 0.02  # a frame that has moved more is judged afresh
_UNCHANGED_SHARE = 0.04  # a frame that has moved more is not tripped on
_MAX_UNEXPLAINED_NS = SECOND_NS // 2
_MAX_FAULT_NS = 2 * SECOND_NS  # beyond the timers
_MAX_FOLLOWED = 6
_RETRIES = 3
_LOOKED_BACK = 40
_MAX_LOCATED_MISFIT = 30.0


class Episode:
    def __init__(
        self,
        context: Context,
        view: View,
        steady: Sequence[Frame],
        since: Sequence[Frame],
        thresholds: Floats,
        windows_ns: NDArray[np.int64],
        swinging: bool,
        tag: str | None,
    ) -> None:
        """`since` ends with the frame that picked up. `tag` sets apart a second episode that starts with it."""
        self._context = context
        self.view = view
        self._switching = context.topology.now
        self._thresholds = thresholds[view.rows]
        reference = Reference(steady, view.rows, view.is_current, swinging)
        cycle_ns = round(SECOND_NS / context.metering.setup.grid.frequency_hz)
        self._trace = Trace(reference, self._thresholds, view.is_current, windows_ns[view.rows], cycle_ns)
        for frame in since:
            self._trace.add(frame.time_ns, frame.phasors[view.rows])
        self._start_ns = since[-1].time_ns
        stamps = [frame.time_ns for frame in (*steady, *since)]
        self._longest_step_ns = round(1.5 * float(np.median(np.diff(stamps))))
        self._lost_ns = 0
        self._id = derived_id("fault", self._start_ns, tag)
        self._pickups = Pickups(context, view, self._thresholds, self._id)
        self._faults: list[Fault] = []
        self._ended: dict[Element, float] = {}  # the lines of faults that have ended while another burns
        self._inception_ns: int | None = None
        self._frames_judged = 0
        self._opening = True  # the fault's first state is still being observed
        self._judged = self._last_state = self._trace.steps[0]
        self._edge_ns = 0  # between the last state and this one
        self._misfits = 0  # frames in a row that the known faults did not explain
        self.outcome: Literal["settled", "swing"] | None = None
        self.settled_ns = 0

    def add(self, frame: Frame) -> None:
        """The trip path: only a frame that is like the one last judged trips from here."""
        # A hole in the stamps may be a clock that stepped forward, so it gives the timers no time.
        hole_ns = frame.time_ns - self._trace.steps[-1].time_ns - self._longest_step_ns
        if hole_ns > 0:
            self._lost_ns += hole_ns
            for fault in self._faults:
                fault.delay(hole_ns)
        step = self._trace.add(frame.time_ns, frame.phasors[self.view.rows])
        self._trip(step)

    def work(self) -> None:
        """Everything else about the newest frame."""
        trace = self._trace
        step = trace.steps[-1]
        age_ns = step.time_ns - self._start_ns
        if self._opening and not self._frames_judged and self._is_swing(step):
            self.outcome = "swing"
            return
        if step.calm or age_ns >= trace.window_ns:
            self._pickups.publish(step)
        if self._opening:
            self._observe_first_state(step)
        if not self._opening and not self.outcome and step.calm and self._wants_judging(step):
            self._judge_later_state(step)
            self._trip(step)
        protection = self._context.metering.setup.config.protection
        timers_ns = (protection.trip_delay_ms + protection.breaker_failure_ms) * SECOND_NS / 1000
        if not self.outcome and age_ns > (timers_ns + _MAX_FAULT_NS if self._faults else _MAX_UNEXPLAINED_NS):
            self._settle(step)

    @property
    def peak_levels(self) -> Floats:
        """[point in view]: the largest change so far, in multiples of the pickup."""
        return np.asarray(np.abs([step.scaled for step in self._trace.steps[-12:]]).max((0, 2)), np.float64)

    def finish(self) -> None:
        """The data has ended."""
        step = self._trace.steps[-1]
        if self._opening and not self._frames_judged and len(self._trace.steps) > 4:
            self._judge_brief(step, max(self._trace.steps, key=lambda each: each.size))
        self._settle(step)

    def _trip(self, step: Step) -> None:
        for fault in self._faults:
            if fault.due_ns is not None and step.time_ns >= fault.due_ns:
                if self._trace.moved(step, self._judged) < _UNCHANGED_SHARE and _is_fresh(step):
                    fault.trip(step.time_ns)

    def _is_swing(self, step: Step) -> bool:
        """A fault is a step, and over within the window. A swing goes on moving."""
        trace = self._trace
        going_on = step.time_ns - self._start_ns > trace.window_ns + 1.5 * trace.cycle_ns
        smooth = all(each.step > trace.largest_step / 8 for each in trace.steps if each.time_ns >= self._start_ns)
        return (
            going_on
            and smooth
            and step.step > 0.6 * trace.largest_step
            and is_balanced(step.scaled)
            and step.size >= max(each.size for each in trace.steps)
        )

    def _observe_first_state(self, step: Step) -> None:
        trace = self._trace
        if self._inception_ns is None:
            if not step.calm:
                return
            peak = max(trace.steps, key=lambda each: each.size)
            if peak.size > 1.25 * step.size:
                self._judge_brief(step, peak)
                return
            self._inception_ns = trace.edge_ns(trace.steps[0], step)
        clean, complete = trace.clean_after(self._inception_ns)
        if not clean and complete:
            return
        if (len(clean) >= 2 and not self._frames_judged) or (complete and len(clean) > self._frames_judged):
            self._frames_judged = len(clean)
            seen = trace.observe(clean, self._inception_ns)
            self._judge_first_state(step, clean[-1], seen, confirmed=len(clean) >= 2)
        self._opening = not complete

    def _judge_brief(self, step: Step, peak: Step) -> None:
        """A fault that was over before two frames could agree is located from its fullest one."""
        trace = self._trace
        self._inception_ns = trace.edge_ns(trace.steps[0], peak)
        blend = trace.blend(trace.edge_ns(peak, step) - peak.time_ns) if step is not peak else 0.1
        self._frames_judged, self._opening = 1, False
        self._pickups.publish(peak, step.time_ns)
        self._judge_first_state(step, peak, trace.observe([peak], self._inception_ns, max(blend, 0.01)), False)

    def _judge_first_state(self, step: Step, last: Step, seen: Observation, confirmed: bool) -> None:
        context, view = self._context, self.view
        assert self._inception_ns is not None
        self._judged = last
        failure = lone_failure(seen.before, seen.change, self._thresholds, view.is_current, view.device_of, view.bus_of)
        if failure and not self._faults:
            for device in failure.devices:
                context.health.quarantine(step.time_ns, device, failure.reason)
            self._settle(step)
            return
        verdict = self._verdict(seen)
        if self._faults and verdict and verdict.suspects:
            self._locate(self._faults[0], step, verdict, confirmed)
        elif verdict and verdict.fault_probability > _FAULT_PROBABILITY and verdict.misfit < _MAX_LOCATED_MISFIT:
            self._open(self._id, self._inception_ns, self._start_ns, step, verdict, confirmed)
        elif confirmed and (
            not verdict or verdict.fault_probability < _HARMLESS_PROBABILITY or verdict.misfit > MAX_MISFIT
        ):
            self._explain(step, verdict)

    def _verdict(self, seen: Observation, others: dict[Element, Complexes] | None = None) -> Verdict | None:
        """A line that carried no current was taken as open. If that does not fit, it may just have been idle."""
        switching, verdict = self._switching, None
        for out in dict.fromkeys([switching.out, switching.out - switching.idle]):
            view = self.view if out == switching.out else self._context.views.switched(self.view, out)
            if (case := first_case(view, seen, switching.unsure, others)) is None:
                break
            found = judge(case)
            if verdict is None or (found.fits and not found.rough) or found.chi2 < verdict.chi2 / 2:
                verdict = found
            if verdict.fits and not verdict.rough:
                break
        return verdict

    def _open(
        self, fault_id: str, inception_ns: int, first_ns: int, step: Step, verdict: Verdict, confirmed: bool
    ) -> None:
        # A long window shows a fault well before it begins, and the timers must not gain that time.
        start_ns = max(first_ns, inception_ns - self._trace.cycle_ns) + self._lost_ns
        self._faults.append(Fault(self._context, fault_id, inception_ns, start_ns, verdict))
        self._context.alarms.end(step.time_ns, "unexplained", fault_id=self._id)
        self._locate(self._faults[-1], step, verdict, confirmed)

    def _locate(self, fault: Fault, step: Step, verdict: Verdict, confirmed: bool) -> None:
        case = verdict.case
        changed = np.abs(case.data.phases).max(-1) > np.maximum(
            6 * np.sqrt(case.observation.noise[case.data.points]), 0.1 * self._thresholds[case.data.points]
        )
        witnesses = len(set(self.view.device_of[case.data.points[changed]].tolist()))
        fault.locate(step.time_ns, verdict, witnesses, self._pickups.directions(case.observation.change), confirmed)

    def _explain(self, step: Step, verdict: Verdict | None) -> None:
        context = self._context
        if verdict and verdict.misfit > MAX_MISFIT:
            message = "A disturbance fits no fault and no switching in the grid model."
            context.alarms.begin(step.time_ns, "unexplained", message, fault_id=self._id)
            return
        benign = verdict.benign if verdict else None
        if verdict and benign and benign.element and benign.what == "switching" and verdict.benign_probability > 0.99:
            context.topology.saw(benign.element.id, benign.breakers)
        self._settle(step)

    def _wants_judging(self, step: Step) -> bool:
        trace = self._trace
        if step.time_ns - self._judged.time_ns < 0.7 * trace.cycle_ns:
            return False
        # Stage 2 needs two frames that agree on the ends that feed, and must not wait for them.
        soon_ns = step.time_ns + 4 * trace.cycle_ns
        asked = any(fault.wants_following(soon_ns) for fault in self._faults)
        return asked or 0 < self._misfits < _RETRIES or trace.moved(step, self._judged) > _REJUDGE_SHARE

    def _judge_later_state(self, step: Step) -> None:
        trace = self._trace
        if trace.moved(step, self._judged) > _UNCHANGED_SHARE:
            if step.time_ns - self._edge_ns > trace.window_ns + trace.cycle_ns or trace.moved(step, self._judged) > 0.2:
                self._last_state = self._judged
            self._edge_ns = trace.edge_ns(self._last_state, step)
            self._misfits = 0
        inception_ns = self._inception_ns or self._start_ns
        stress_pu = max((fault.verdict.case.voltage_pu for fault in self._faults), default=0.0)
        seen = trace.observe_later(step, self._last_state, max(self._edge_ns, inception_ns), inception_ns)
        seen = replace(seen, stress_pu=stress_pu)
        self._judged = step
        explained = [self._follow(fault, step, seen) for fault in self._faults]
        self._misfits = 0 if explained and all(explained) else self._misfits + 1
        # One frame that fits nothing may be the start of an edge.
        if self._misfits > 1:
            self._seek_new_fault(step, seen, max(self._edge_ns, inception_ns))
        for fault in [fault for fault in self._faults if fault.ended]:
            fault.clear(step.time_ns, self._edge_ns or step.time_ns)
            self._end(fault, step)
            if not self._faults:
                self._settle(step)

    def _lines_in_play(self, but: Fault | None = None) -> dict[Element, Complexes]:
        sizes = self._ended | {fault.listed[0].element: fault.size_pu for fault in self._faults if fault is not but}
        return {element: anything(size_pu) for element, size_pu in sizes.items()}

    def _follow(self, fault: Fault, step: Step, seen: Observation, loosely: bool = False) -> bool:
        case = fault.verdict.case.later(seen, self._lines_in_play(fault))
        if case and len(fault.listed) <= _MAX_FOLLOWED:
            courses, chi2 = follow(case, fault.listed, may_evolve=not fault.verdict.points_removed)
            if within_uncertainty(chi2, case) or (loosely and chi2 < MAX_MISFIT * len(case.data.vector)):
                fault.follow(step.time_ns, courses, self._edge_ns)
                return True
        fault.lose_track(step.time_ns)
        return False

    def _seek_new_fault(self, step: Step, seen: Observation, edge_ns: int) -> None:
        """The faults that are known do not explain the frame: more has opened, or another fault has begun."""
        if self._faults and has_recovered(seen, self.view.is_current):
            for fault in self._faults:
                fault.ended = True
            return
        if len(self._faults) == 1 and (first := self._faults[0]).named:
            verdict = self._verdict_without(first.named.element, seen)
            if verdict and verdict.fits and verdict.fault_probability > _FAULT_PROBABILITY:
                first.ended = True
                self._context.topology.saw(first.named.element.id, OPEN)
                self._open_later(step, verdict, edge_ns)
                return
        verdict = self._verdict(seen, self._lines_in_play())
        if verdict and verdict.fault_probability > _FAULT_PROBABILITY and verdict.misfit < MAX_MISFIT:
            self._open_later(step, verdict, edge_ns)
            others = self._faults[:-1]
        else:
            others = self._faults
            if not others and (verdict is None or verdict.fault_probability < _HARMLESS_PROBABILITY):
                self._explain(step, verdict)
            elif verdict and verdict.fits and verdict.benign and verdict.benign.element:
                self._ended[verdict.benign.element] = verdict.case.current_pu  # something else has switched
        for fault in others:
            self._follow(fault, step, seen, loosely=True)

    def _open_later(self, step: Step, verdict: Verdict, edge_ns: int) -> None:
        """It is timed from the last edge, unless its own current can be seen to have flowed for longer."""
        steps = self._trace.steps[-_LOOKED_BACK:]
        changes = [each.scaled * self._thresholds[:, None] for each in steps]
        if count := frames_with_current(verdict, self._lines_in_play(), changes):
            edge_ns = min(edge_ns, steps[-count].time_ns - self._trace.cycle_ns // 2)
        self._open(derived_id("fault", self._id, step.time_ns), edge_ns, edge_ns, step, verdict, True)

    def _verdict_without(self, line: Element, seen: Observation) -> Verdict | None:
        """Supposing that the line has been cleared."""
        view = self._context.views.switched(self.view, self._switching.out | {line.id})
        load_pu = float(np.nan_to_num(np.abs(seen.before[view.is_current])).max(initial=1))
        others = {element: anything(size_pu) for element, size_pu in self._ended.items()} | {
            line: lost_flow(2 * load_pu)
        }
        case = first_case(view, seen, self._switching.unsure, others, self.view)
        return judge(case, tolerant=False) if case else None

    def _end(self, fault: Fault, step: Step) -> None:
        self._faults.remove(fault)
        self._ended[fault.listed[0].element] = fault.size_pu
        weights = [s.probability * c.weight for s, c in zip(fault.listed, fault.courses, strict=False)]
        for suspect, course, weight in zip(fault.listed, fault.courses, weights, strict=False):
            if suspect.element.kind != "bus" and weight > 0.01 * sum(weights):
                sure = weight > 0.99 * sum(weights)
                self._context.topology.saw(suspect.element.id, course.breakers if sure else None)
        fault.close(step.time_ns)

    def _settle(self, step: Step) -> None:
        for fault in self._faults:
            fault.close(step.time_ns)
        self._faults = []
        self._context.alarms.end_for_fault(step.time_ns, self._id)
        self.outcome, self.settled_ns = "settled", step.time_ns


def _is_fresh(step: Step) -> bool:
    """Held values show no opening, so what trips must have been measured now."""
    return step.fresh is None or bool(np.linalg.norm(step.scaled[step.fresh]) > 0.1 * step.size)
