"""What follows a disturbance's first state: breakers open, faults grow or spread, and timers run out."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from wabp.arrays import Complexes
from wabp.detect.elements import has_recovered
from wabp.detect.trace import Step, Trace
from wabp.events import derived_id
from wabp.locate.case import Case, anything
from wabp.locate.follow import follow
from wabp.locate.onset import frames_with_current
from wabp.locate.terminals import OPEN
from wabp.locate.verdict import MAX_MISFIT, Verdict, within_uncertainty
from wabp.locate.view import Element
from wabp.measure.observation import Observation
from wabp.protect.fault import Fault
from wabp.protect.inquiry import Inquiry
from wabp.timestamps import SECOND_NS

_REJUDGE_SHARE = 0.02  # a frame that has moved more is judged afresh
_UNCHANGED_SHARE = 0.04  # a frame that has moved more is not tripped on
_NEW_STATE_SHARE = 0.2
_MAX_FOLLOWED = 6
_RETRIES = 3
_LOOKED_BACK = 40


class Sequel:
    def __init__(self, inquiry: Inquiry, trace: Trace) -> None:
        self._inquiry = inquiry
        self._trace = trace
        self.faults: list[Fault] = []
        self.judged = self._last_state = trace.steps[0]
        self.explained_ns = 0  # the last frame that the known faults accounted for
        self._switched: dict[Element, float] = {}  # with the size of their currents: branches that opened meanwhile
        self._edge_ns = 0  # between the last state and this one
        self._misfits = 0  # frames in a row that the known faults did not explain
        self._skipped_ns = 0
        self._whole_ns = 0

    def open(
        self, fault_id: str, inception_ns: int, first_ns: int, step: Step, verdict: Verdict, confirmed: bool
    ) -> None:
        # A long window shows a fault well before it begins, and the timers must not gain that time.
        start_ns = max(first_ns, inception_ns - self._trace.cycle_ns) + self._skipped_ns
        self.faults.append(Fault(self._inquiry.context, fault_id, inception_ns, start_ns, verdict))
        self._inquiry.locate(self.faults[-1], step.time_ns, verdict, confirmed)
        self.explained_ns = step.time_ns

    def skip(self, hole_ns: int) -> None:
        """A hole in the stamps may be a clock that stepped forward, so it gives the timers no time."""
        self._skipped_ns += hole_ns
        for fault in self.faults:
            fault.delay(hole_ns)

    def trip(self, step: Step) -> None:
        """Only a frame that is like the one last judged can trip."""
        for fault in self.faults:
            due = fault.due_ns is not None and step.time_ns >= fault.due_ns
            if due and self._trace.moved(step, self.judged) < _UNCHANGED_SHARE and _is_fresh(step):
                fault.trip(step.time_ns)

    def advance(self, step: Step, inception_ns: int) -> bool:
        """Takes a calm frame. True when nothing is left to watch."""
        over = self._wants_judging(step) and self._judge(step, inception_ns)
        if self.faults and not self._misfits:
            self.explained_ns = step.time_ns
        self.trip(step)
        return over

    def close(self, time_ns: int) -> None:
        for fault in self.faults:
            fault.close(time_ns)
        self.faults = []

    def _wants_judging(self, step: Step) -> bool:
        trace = self._trace
        if step.time_ns - self.judged.time_ns < 0.7 * trace.cycle_ns:
            return False
        # A frame that lacks a device says less, so a whole one is waited for, though not for long.
        if step.fresh is None or all(step.fresh[fault.verdict.case.chosen].all() for fault in self.faults):
            self._whole_ns = step.time_ns
        elif step.time_ns - max(self._whole_ns, self._trace.last_edge_ns) < 2.5 * trace.cycle_ns:
            return False
        # Stage 2 needs two frames that agree on the ends that feed, and must not wait for them.
        soon_ns = step.time_ns + 4 * trace.cycle_ns
        asked = any(fault.wants_following(soon_ns) for fault in self.faults)
        return asked or 0 < self._misfits < _RETRIES or trace.moved(step, self.judged) > _REJUDGE_SHARE

    def _judge(self, step: Step, inception_ns: int) -> bool:
        trace = self._trace
        if (moved := trace.moved(step, self.judged)) > _UNCHANGED_SHARE:
            if moved > _NEW_STATE_SHARE or step.time_ns - self._edge_ns > trace.window_ns + trace.cycle_ns:
                self._last_state = self.judged
            self._edge_ns = trace.edge_ns(self._last_state, step)
            self._misfits = min(self._misfits, 1)
        edge_ns = max(self._edge_ns, inception_ns)
        stress_pu = max((fault.verdict.case.voltage_pu for fault in self.faults), default=0.0)
        seen = replace(trace.observe_later(step, self._last_state, edge_ns, inception_ns), stress_pu=stress_pu)
        self.judged = step
        explained = [self._follow(fault, step, seen) for fault in self.faults]
        self._misfits = 0 if explained and all(explained) else self._misfits + 1
        # One frame that fits nothing may be the start of an edge.
        if self._misfits > 1 and self._seek_cause(step, seen, edge_ns):
            return True
        ended = [fault for fault in self.faults if fault.ended]
        for fault in ended:
            self.faults.remove(fault)
            self._switched[fault.listed[0].element] = fault.size_pu
            fault.clear(step.time_ns, self._edge_ns or step.time_ns)
        return bool(ended and not self.faults)

    def _in_play(self, but: Fault | None = None) -> dict[Element, Complexes]:
        sizes = self._switched | {fault.listed[0].element: fault.size_pu for fault in self.faults if fault is not but}
        return {element: anything(size_pu) for element, size_pu in sizes.items()}

    def _follow(self, fault: Fault, step: Step, seen: Observation, loosely: bool = False) -> bool:
        for case, patched in self._later_cases(fault, step, seen):
            courses, chi2 = follow(case, fault.listed, may_evolve=not patched)
            if within_uncertainty(chi2, case) or (loosely and chi2 < MAX_MISFIT * len(case.data.vector)):
                fault.follow(step.time_ns, courses, self._edge_ns, patched)
                return True
        fault.lose_track(step.time_ns)
        return False

    def _later_cases(self, fault: Fault, step: Step, seen: Observation) -> Iterator[tuple[Case, bool]]:
        """The ways to read a later frame, the strictest first, and whether each rests on a patched model."""
        verdict = fault.verdict
        if len(fault.listed) > _MAX_FOLLOWED:
            return
        # The last reading allows that the fault has set the machines swinging.
        earlier = self._trace.before(step.time_ns)
        moving_per_s = np.nan_to_num(step.change - earlier.change) * SECOND_NS / (step.time_ns - earlier.time_ns)
        swinging = replace(seen, drift_per_s=moving_per_s) if self._trace.is_drifting() else None
        readings = [seen, self._inquiry.without_dead_bays(seen), swinging]
        # What had to be patched may have passed, as a CT's saturation does.
        firsts = [(verdict.unpatched, False), (verdict.case, True)] if verdict.unpatched else [(verdict.case, False)]
        for (first, patched), reading in itertools.product(firsts, filter(None, readings)):
            if case := first.later(reading, self._in_play(fault)):
                yield case, patched

    def _seek_cause(self, step: Step, seen: Observation, edge_ns: int) -> bool:
        """The known faults do not explain the frame: more has opened, or another fault has begun.

        True if there was no fault, and there still is none.
        """
        inquiry, known = self._inquiry, list(self.faults)
        if known and has_recovered(seen, inquiry.view.is_current):
            for fault in known:
                fault.ended = True
            return False
        if len(known) == 1 and (named := known[0].named):
            verdict = inquiry.verdict_without(named.element, seen, self._in_play(known[0]))
            if verdict and verdict.fits and inquiry.is_fault(verdict, MAX_MISFIT):
                known[0].ended, known[0].left = True, OPEN
                self._open_later(step, verdict, edge_ns)
                return False
        verdict = inquiry.verdict(seen, self._in_play())
        if verdict and inquiry.is_fault(verdict, MAX_MISFIT):
            self._open_later(step, verdict, edge_ns)
        elif not known:
            return inquiry.dismiss(step.time_ns, verdict)
        elif verdict and verdict.fits and verdict.benign and verdict.benign.element:
            self._switched[verdict.benign.element] = verdict.case.current_pu
        explained = [self._follow(fault, step, seen, loosely=True) for fault in known]
        if all(explained):
            self._misfits = 0
        return False

    def _open_later(self, step: Step, verdict: Verdict, edge_ns: int) -> None:
        """It is timed from the last edge, unless its own current can be seen to have flowed for longer."""
        steps = self._trace.steps[-_LOOKED_BACK:]
        changes = [each.scaled * self._inquiry.thresholds[:, None] for each in steps]
        if count := frames_with_current(verdict, self._in_play(), changes):
            edge_ns = min(edge_ns, steps[-count].time_ns - self._trace.cycle_ns // 2)
        fault_id = derived_id("fault", self._inquiry.id, step.time_ns) if self.explained_ns else self._inquiry.id
        self.open(fault_id, edge_ns, edge_ns, step, verdict, confirmed=False)


def _is_fresh(step: Step) -> bool:
    """Held values show no opening, so what trips must have been measured now."""
    return step.fresh is None or bool(np.linalg.norm(step.scaled[step.fresh]) > 0.1 * step.size)
