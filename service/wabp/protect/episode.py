"""One disturbance, from its first pickup until the grid is steady again. This module judges its first state."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from wabp.arrays import Floats
from wabp.detect.lone import dead_bay_voltages, lone_failure
from wabp.detect.reference import Frame, Reference
from wabp.detect.trace import Step, Trace
from wabp.events import derived_id
from wabp.locate.view import View
from wabp.measure.observation import Observation
from wabp.protect.context import Context
from wabp.protect.health import OPEN_BAY
from wabp.protect.inquiry import Inquiry
from wabp.protect.sequel import Sequel
from wabp.timestamps import MILLISECOND_NS, SECOND_NS

_MAX_UNEXPLAINED_NS = 400 * MILLISECOND_NS
_MAX_FAULT_NS = 2 * SECOND_NS  # beyond the timers
_MAX_LOCATED_MISFIT = 30.0
_BRIEF_PEAK = 1.25  # a frame so much larger than the first steady one belonged to a state that has passed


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
        self.view = view
        self._start_ns = since[-1].time_ns
        self._inquiry = Inquiry(context, view, thresholds[view.rows], derived_id("fault", self._start_ns, tag))
        reference = Reference(steady, view.rows, view.is_current, swinging)
        cycle_ns = round(SECOND_NS / context.metering.setup.grid.frequency_hz)
        self._trace = Trace(reference, thresholds[view.rows], view.is_current, windows_ns[view.rows], cycle_ns)
        for frame in since:
            self._trace.add(frame.time_ns, frame.phasors[view.rows])
        self._sequel = Sequel(self._inquiry, self._trace)
        self._longest_step_ns = round(1.5 * float(np.median(np.diff([frame.time_ns for frame in (*steady, *since)]))))
        protection = context.metering.setup.config.protection
        timers_ns = round((protection.trip_delay_ms + protection.breaker_failure_ms) * MILLISECOND_NS)
        self._deadline_ns = self._start_ns + timers_ns + _MAX_FAULT_NS
        self._inception_ns: int | None = None
        self._calm_ns = self._start_ns
        self._frames_judged = 0
        self._in_first_state = True
        self.outcome: Literal["settled", "swing"] | None = None

    def add(self, frame: Frame) -> None:
        """The trip path."""
        if (hole_ns := frame.time_ns - self._trace.steps[-1].time_ns - self._longest_step_ns) > 0:
            self._sequel.skip(hole_ns)
        self._sequel.trip(self._trace.add(frame.time_ns, frame.phasors[self.view.rows]))

    def work(self) -> None:
        """Everything else about the newest frame."""
        trace, sequel = self._trace, self._sequel
        step = trace.steps[-1]
        if self._in_first_state and not self._frames_judged and trace.is_swing(self._start_ns):
            self.outcome = "swing"
            return
        if step.calm:
            self._calm_ns = step.time_ns
        elif step.time_ns - self._calm_ns > 2.5 * trace.window_ns:
            self._mute_dead_lines(step)
        if step.calm or step.time_ns - self._start_ns >= trace.window_ns:
            self._inquiry.pickups.publish(step)
        if self._in_first_state:
            self._observe_first_state(step)
        if self.outcome:
            return
        if not self._in_first_state and step.calm and sequel.advance(step, self._inception_ns or self._start_ns):
            self._settle(step)
        elif step.time_ns > max(self._start_ns, sequel.explained_ns) + 2 * trace.window_ns + _MAX_UNEXPLAINED_NS:
            self._inquiry.raise_unexplained(step.time_ns)
            self._settle(step)
        elif step.time_ns > self._deadline_ns:
            self._settle(step)

    @property
    def had_fault(self) -> bool:
        return bool(self._sequel.explained_ns)

    @property
    def peak_levels(self) -> Floats:
        """[point in view]: the largest recent change, in multiples of the pickup."""
        return np.asarray(np.abs([step.scaled for step in self._trace.steps[-12:]]).max((0, 2)), np.float64)

    def finish(self) -> None:
        """The data has ended."""
        trace = self._trace
        step = trace.steps[-1]
        if self._in_first_state and not self._frames_judged and step.time_ns - self._start_ns >= trace.window_ns:
            self._judge_brief(step, max(trace.steps, key=lambda each: each.size))
        self._settle(step)

    def _mute_dead_lines(self, step: Step) -> None:
        """A dead line rings at its own frequency, and with its voltage in them the frames would never be steady."""
        view, least = self.view, np.abs(self._trace.reference.phasors + step.change).min(-1)
        ringing = dead_bay_voltages(least, self._inquiry.thresholds, view.is_current, view.device_of)
        self._inquiry.context.health.quarantine(step.time_ns, view.rows[ringing], OPEN_BAY)

    def _observe_first_state(self, step: Step) -> None:
        trace = self._trace
        if self._inception_ns is None:
            if not step.calm:
                return
            peak = max(trace.steps, key=lambda each: each.size)
            if peak.size > _BRIEF_PEAK * step.size:
                self._judge_brief(step, peak)
                return
            self._inception_ns = trace.edge_ns(trace.steps[0], step)
        clean, complete = trace.clean_after(self._inception_ns)
        if (len(clean) >= 2 and not self._frames_judged) or (complete and len(clean) > self._frames_judged):
            self._frames_judged = len(clean)
            self._judge(step, clean[-1], trace.observe(clean, self._inception_ns), confirmed=len(clean) >= 2)
        self._in_first_state = not complete

    def _judge_brief(self, step: Step, peak: Step) -> None:
        """A fault that was over before two frames could agree is located from its fullest one."""
        trace = self._trace
        self._inception_ns = trace.edge_ns(trace.steps[0], peak)
        blend = trace.blend(trace.edge_ns(peak, step) - peak.time_ns) if step is not peak else 0.1
        self._frames_judged, self._in_first_state = 1, False
        self._inquiry.pickups.publish(peak, step.time_ns)
        self._judge(step, peak, trace.observe([peak], self._inception_ns, max(blend, 0.01)), confirmed=False)

    def _judge(self, step: Step, last: Step, seen: Observation, confirmed: bool) -> None:
        inquiry, sequel, view = self._inquiry, self._sequel, self.view
        assert self._inception_ns is not None
        sequel.judged = last
        failure = lone_failure(
            seen.before, seen.change, inquiry.thresholds, view.is_current, view.device_of, view.bus_of
        )
        if failure and not sequel.faults:
            inquiry.context.health.quarantine(step.time_ns, view.rows[failure.points], failure.reason)
            self._settle(step)
            return
        verdict = inquiry.verdict(seen)
        if sequel.faults:
            if verdict and verdict.suspects:
                inquiry.locate(sequel.faults[0], step.time_ns, verdict, confirmed)
        elif verdict and inquiry.is_fault(verdict, _MAX_LOCATED_MISFIT):
            sequel.open(inquiry.id, self._inception_ns, self._start_ns, step, verdict, confirmed)
        elif confirmed and inquiry.dismiss(step.time_ns, verdict):
            self._settle(step)

    def _settle(self, step: Step) -> None:
        self._sequel.close(step.time_ns)
        self._inquiry.context.alarms.end_for_fault(step.time_ns, self._inquiry.id)
        self.outcome = "settled"
