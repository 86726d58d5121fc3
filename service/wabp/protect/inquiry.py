"""Puts one disturbance's observations to the locator, and acts on what is no fault."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from wabp.arrays import Complexes, Floats
from wabp.detect.elements import looks_like_fault
from wabp.detect.lone import dead_bay_voltages
from wabp.locate.case import lost_flow
from wabp.locate.choose import first_case, judge
from wabp.locate.verdict import MAX_MISFIT, Verdict
from wabp.locate.view import Element, View
from wabp.measure.observation import Observation
from wabp.protect.context import Context
from wabp.protect.fault import Fault
from wabp.protect.pickups import Pickups
from wabp.timestamps import SECOND_NS

_FAULT_PROBABILITY = 0.9  # a less likely fault gets no location
_HARMLESS_PROBABILITY = 0.1
_MAX_SEARCHES = 1
_UNEXPLAINED_ALARM_NS = 10 * SECOND_NS


class Inquiry:
    def __init__(self, context: Context, view: View, thresholds: Floats, episode_id: str) -> None:
        self.context = context
        self.view = view
        self.thresholds = thresholds
        self.id = episode_id
        self.pickups = Pickups(context, view, thresholds, episode_id)
        self._switching = context.topology.now
        self._failed_searches = 0  # each holds up the next frames

    def verdict(self, seen: Observation, others: Mapping[Element, Complexes] | None = None) -> Verdict | None:
        """None if too few points are left to fit anything."""
        readings = self._readings(seen)
        cases = (case for view, each in readings if (case := first_case(view, each, self._switching.unsure, others)))
        if (case := next(cases, None)) is None:
            return None
        tolerant = self._failed_searches < _MAX_SEARCHES and looks_like_fault(seen, self.view.is_current)
        verdict = judge(case, tolerant, cases)
        self._failed_searches += tolerant and not verdict.fits
        return verdict

    def verdict_without(self, line: Element, seen: Observation, others: Mapping[Element, Complexes]) -> Verdict | None:
        """Supposing that the line has been cleared."""
        view = self.context.views.switched(self.view, self._switching.out | {line.id})
        load_pu = float(np.nan_to_num(np.abs(seen.before[view.is_current])).max(initial=1))
        case = first_case(view, seen, self._switching.unsure, {**others, line: lost_flow(2 * load_pu)}, self.view)
        return judge(case, tolerant=False) if case else None

    def without_dead_bays(self, seen: Observation) -> Observation | None:
        """None if there is none."""
        least = np.minimum(np.abs(seen.before), np.abs(seen.before + seen.change)).min(-1)
        doubted = dead_bay_voltages(least, self.thresholds, self.view.is_current, self.view.device_of)
        return replace(seen, change=np.where(doubted[:, None], np.nan, seen.change)) if doubted.any() else None

    def is_fault(self, verdict: Verdict | None, max_misfit: float) -> bool:
        if not (verdict and verdict.fault_probability > _FAULT_PROBABILITY and verdict.misfit < max_misfit):
            return False
        # The voltage of a dead line rings on, but no fault can burn without changing some current.
        is_current = verdict.case.data.is_current
        return bool(self._changed(verdict)[is_current].any() or not is_current.any())

    def locate(self, fault: Fault, time_ns: int, verdict: Verdict, confirmed: bool) -> None:
        case = verdict.case
        witnesses = len(set(self.view.device_of[case.data.points[self._changed(verdict)]].tolist()))
        self.context.alarms.end(time_ns, "unexplained", fault_id=self.id)
        fault.locate(time_ns, verdict, witnesses, self.pickups.directions(case.observation.change), confirmed)

    def dismiss(self, time_ns: int, verdict: Verdict | None) -> bool:
        """For what is not taken as a fault. True if it needs no more watching."""
        if verdict is None:
            return True
        if verdict.misfit > MAX_MISFIT:
            self.raise_unexplained(time_ns)
            return not looks_like_fault(verdict.case.observation, self.view.is_current)
        benign = verdict.benign
        if benign and benign.element and benign.what == "switching" and verdict.benign_probability > 0.99:
            self.context.topology.saw(benign.element.id, benign.breakers)
        if verdict.fault_probability > _HARMLESS_PROBABILITY:
            self.raise_unexplained(time_ns)
        return verdict.fault_probability <= _HARMLESS_PROBABILITY

    def raise_unexplained(self, time_ns: int) -> None:
        message = "A disturbance fits no single fault or switching in the grid model."
        self.context.alarms.begin(time_ns, "unexplained", message, fault_id=self.id, lasting_ns=_UNEXPLAINED_ALARM_NS)

    def _changed(self, verdict: Verdict) -> np.ndarray:
        data = verdict.case.data
        floor = np.maximum(6 * np.sqrt(verdict.case.observation.noise), 0.1 * self.thresholds)[data.points]
        return np.asarray(np.abs(data.phases).max(-1) > floor, bool)

    def _readings(self, seen: Observation) -> Iterator[tuple[View, Observation]]:
        """As the switching is believed to be, and then with the beliefs that rest on little given up."""
        yield self.view, seen
        if bayless := self.without_dead_bays(seen):
            yield self.view, bayless
        if self._switching.idle & self.view.network.branch_index.keys():
            yield self.context.views.switched(self.view, self._switching.out - self._switching.idle), seen
