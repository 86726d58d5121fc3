"""Follows the operating point: the load level and the switching, from the load, the estimator's case and the plan."""

from collections.abc import Callable, Collection, Generator, Iterator
from dataclasses import dataclass

import numpy as np

from wabp.common.arrays import Complexes, Mask, present
from wabp.common.timestamps import SECOND_NS, to_iso
from wabp.elements.prefault import Frame
from wabp.engine.context import Context
from wabp.errors import some_names
from wabp.grid.schema import Source
from wabp.locate.wide_area.load_flow import LoadFlowFit
from wabp.locate.wide_area.measurement_model import MeasurementModel
from wabp.locate.wide_area.prefault_state import ExtraErrors
from wabp.locate.wide_area.switching_search import State, Switchable, SwitchingEstimate, search
from wabp.model.conditions import EstimatorCase, OperatingPoint
from wabp.model.model import Model


@dataclass(frozen=True)
class OperatingPointSettings:
    """When the operating point is estimated, and what changes it. A prior is that of not being as expected."""

    every_ns: int = 2 * SECOND_NS  # between estimates
    steady_ns: int = SECOND_NS // 10  # after a start or a disturbance, in which further streams may begin
    whole_frame_ns: int = SECOND_NS // 5  # the longest wait for a frame that lacks no device
    kept_ns: int = 30 * SECOND_NS  # an estimate outlasts a gap of this length, as a concentrator's restart takes less
    branch_prior: float = 0.005  # a line is out for about two days a year
    machine_prior: float = 0.05  # also of a shunt: both are switched to suit the load
    planned_prior: float = 0.1  # planned outages begin late and end early
    case_prior: float = 0.005  # of anything that the estimator's case gives
    doubted_probability: float = 0.05  # with more for either state, the fit of a fault allows for both
    contradicting_probability: float = 0.99  # a case or a plan is contradicted only by what is so sure
    good_misfit: float = 1.5  # the switching is changed only to a state that fits so well
    level_step: float = 0.05  # the load level is rounded to this, so that a standby has the same
    level_sigmas: float = 2.0  # a smaller change of the level is not taken
    least_level: float = 0.1  # keeps a load in the model to scale
    case_level_share: float = 0.25  # the load moves by less while a case is timely
    max_points: int = 120  # bounds the time of one fit
    least_points: int = 3  # with fewer, any load fits


SETTINGS = OperatingPointSettings()


class OperatingPointEstimator:
    """Keeps the context's conditions up to date. `apply` puts a new case and operating point into the model."""

    def __init__(self, context: Context, apply: Callable[[EstimatorCase | None, OperatingPoint], None]) -> None:
        self._context, self._apply = context, apply
        self._buses = list(context.metering.points_at)
        self._unchecked: dict[str, None] = {}
        self._running: Iterator[None] | None = None
        self._due_ns: int | None = None
        self._time_ns = 0  # of the last steady frame
        self._contradicted: set[str] = set()  # planned outages
        self._were_planned: set[str] = set()  # at the last estimate
        self._sees_all = True  # the last estimate took in every device
        self.is_enabled = True

    def interrupt(self) -> None:
        """The grid may have changed, so it is estimated afresh when it is steady again."""
        self._running, self._due_ns = None, None

    def resume(self, time_ns: int) -> None:
        """The data begins again after a gap."""
        self._contradicted = set()
        if self.is_enabled and self._time_ns and not 0 < time_ns - self._time_ns <= SETTINGS.kept_ns:
            self._apply(self._context.conditions.case, OperatingPoint())

    def work(self, frame: Frame, take_switching: Callable[[], object]) -> bool:
        """Takes a steady frame, and makes at most one fit. Returns whether it did."""
        context, time_ns = self._context, frame.time_ns
        self._time_ns = time_ns
        if self._due_ns is None:
            self._due_ns = time_ns + SETTINGS.steady_ns
        if not self._running and time_ns >= self._due_ns and self.is_enabled:
            is_whole = (present(frame.phasors) | context.devices.lost_points).all()
            if is_whole or time_ns >= self._due_ns + SETTINGS.whole_frame_ns:
                # Half-way between the model's checks, and on a grid of measurement time, as they are.
                next_check_ns = time_ns - time_ns % SETTINGS.every_ns + SETTINGS.every_ns
                self._due_ns = next_check_ns + SETTINGS.every_ns // 2
                take_switching()
                self._running = self._estimate(frame.phasors)
        if self._running and next(self._running, True):
            self._running = None
        return self._running is not None

    def _estimate(self, phasors: Complexes) -> Iterator[None]:
        """For one neighbourhood: all the grid, unless that is large."""
        context = self._context
        self._drop_stale_case()
        self._unchecked = self._unchecked or dict.fromkeys(self._buses)
        if not self._unchecked:
            return
        area = context.areas.around(centre := next(iter(self._unchecked)), context.topology.now.out)
        usable = present(phasors[area.rows])
        chosen = area.nearest_points(centre, usable, most=SETTINGS.max_points)
        self._sees_all = context.areas.covers_all and bool((chosen == usable).all())
        for bus in [centre, *(area.points[index].bus for index in np.flatnonzero(chosen))]:
            self._unchecked.pop(bus, None)
        if chosen.sum() < SETTINGS.least_points or not (chosen & ~area.is_current).any():
            return
        if offered := context.conditions.offered:
            found = yield from self._search(area, chosen, phasors, offered, OperatingPoint())
            if context.conditions.offered is offered and self._take_case(offered, found, phasors):
                return
        case, point = context.conditions.case, context.conditions.point
        if found := (yield from self._search(area, chosen, phasors, case, point)):
            self._take(found, case, point, phasors)

    def _search(
        self,
        area: MeasurementModel,
        chosen: Mask,
        phasors: Complexes,
        case: EstimatorCase | None,
        point: OperatingPoint,
    ) -> Generator[None, None, SwitchingEstimate | None]:
        context, topology = self._context, self._context.topology
        switchables = self._switchables(area, phasors, context.model.at(case, OperatingPoint()))
        searched = {name for each in switchables for name in each.ids}
        errors = ExtraErrors(unsure_lines={k: v for k, v in topology.now.unsure.items() if k not in searched})
        out, present_model = topology.now.out - searched, context.model.at(case, point)

        def fit(state: State, start: LoadFlowFit | None) -> LoadFlowFit | None:
            states = {name: each.expected_in_service != (each in state) for each in switchables for name in each.ids}
            model = context.model.at(case, OperatingPoint(load_level=point.load_level, in_service=states))
            switched = area.at(model, out.union(name for name, on in states.items() if not on))
            if not (switched.network.open_buses.any() or any(part.is_source for part in switched.network.grounded)):
                return None
            found = LoadFlowFit(switched, chosen, phasors[area.rows], errors, context.areas.dispatch, start)
            return found if found.has_converged else None

        last = frozenset(
            each for each in switchables if present_model.in_service(each.ids[0]) != each.expected_in_service
        )
        return (yield from search(switchables, last, fit))

    def _switchables(self, area: MeasurementModel, phasors: Complexes, stated: Model) -> list[Switchable]:
        """All in the area whose state is not known from its own current or contacts, or from a fault."""
        grid, network, planned = stated.grid, area.network, self._planned()
        known = (topology := self._context.topology).known(phasors)
        circuits = dict.fromkeys(grid.legs_of.get(branch.id, (branch.id,)) for branch in network.branches)
        priors = {legs: SETTINGS.branch_prior for legs in circuits if known.isdisjoint(legs)}
        for bus, is_open in zip(network.buses, network.open_buses, strict=True):
            for part in () if is_open else stated.switched_at(bus):
                is_equivalent = isinstance(part, Source) and stated.has_lines(bus)
                usual = SETTINGS.branch_prior if is_equivalent else SETTINGS.machine_prior
                priors[part.id,] = SETTINGS.case_prior if stated.case else usual
        found = []
        for ids, prior in priors.items():
            out = tuple(name for name in ids if not (stated.in_service(name) or topology.seen_closed(name)))
            by_plan = tuple(name for name in ids if name in planned and name not in out)
            rest = tuple(name for name in ids if name not in out + by_plan)
            groups = (out, False, prior), (by_plan, False, SETTINGS.planned_prior), (rest, True, prior)
            found += [Switchable(*group) for group in groups if group[0]]
        return found

    def _planned(self) -> set[str]:
        return self._context.conditions.planned_out(self._time_ns)

    def _take(
        self, found: SwitchingEstimate, case: EstimatorCase | None, point: OperatingPoint, phasors: Complexes
    ) -> None:
        """Changes the operating point as far as the estimate can be relied on.

        What one neighbourhood has found stands until another has evidence on it.
        """
        best, level = found.best, point.load_level
        least_change = SETTINGS.level_sigmas * best.load_level_sigma * np.sqrt(max(best.misfit, 1))
        if abs(best.load_level - level) > max(least_change, SETTINGS.level_step) and not found.is_bad_channel:
            level = round(
                max(round(best.load_level / SETTINGS.level_step) * SETTINGS.level_step, SETTINGS.least_level), 2
            )
        states, doubted = dict(point.in_service), set(point.doubted)
        stated, planned = self._context.model.at(case, OperatingPoint()), self._planned()
        ended, self._were_planned = self._were_planned - planned, planned
        for name in (self._context.topology.known(phasors) | ended) & (states.keys() | doubted):
            states.pop(name, None)
            doubted.discard(name)
        if _holds(found):
            for each, probability in found.unexpected.items():
                if each.ids[0] in states.keys() | doubted and not (self._sees_all or each.is_observable(probability)):
                    continue
                in_doubt = SETTINGS.doubted_probability < probability < 1 - SETTINGS.doubted_probability
                is_unexpected = probability > SETTINGS.doubted_probability
                states |= dict.fromkeys(each.ids, in_doubt or each.expected_in_service != is_unexpected)
                doubted = doubted.union(each.ids) if in_doubt else doubted.difference(each.ids)
        self._check_plan(planned, found, phasors)
        states = {name: state for name, state in sorted(states.items()) if state != stated.in_service(name)}
        if level != point.load_level:
            self._due_ns = self._time_ns  # the loads' errors are in proportion to the level
        self._apply(case, OperatingPoint(load_level=level, in_service=states, doubted=tuple(sorted(doubted))))

    def _take_case(self, case: EstimatorCase, found: SwitchingEstimate | None, phasors: Complexes) -> bool:
        """Puts it in force, unless the measurements contradict it."""
        context, time_ns = self._context, self._time_ns
        context.conditions = context.conditions.model_copy(update={"offered": None})
        context.alarms.end(time_ns, "case_contradicted", why=f"The newest case is {case.name}.")
        if time_ns >= case.until_ns:
            self._raise_stale(case)
            return False
        if cause := self._contradiction(case, found, phasors):
            message = f"The measurements contradict the case {case.name}: {cause}. It is not used."
            context.alarms.begin(time_ns, "case_contradicted", message)
            return False
        assert found
        context.alarms.end(time_ns, "case_stale", why=f"The case {case.name} is in force.")
        self._take(found, case, OperatingPoint(), phasors)
        return True

    def _contradiction(self, case: EstimatorCase, found: SwitchingEstimate | None, phasors: Complexes) -> str | None:
        context = self._context
        stated = context.model.at(case, OperatingPoint())
        if loaded := sorted(name for name in context.topology.loaded(phasors) if not stated.in_service(name)):
            return f"it has {some_names(loaded)} out of service, where load is flowing"
        if opened := sorted(name for name in context.topology.found_dead if stated.in_service(name)):
            return f"it has {some_names(opened)} in service, where no current is flowing"
        if not (found and _holds(found)):
            return "its load flow does not fit them"
        planned = self._planned()
        if names := [name for name in _contradicted(found) if name not in planned]:
            return f"the load flow shows {some_names(names)} to be switched the other way"
        best = found.best
        if abs(best.load_level - 1) > SETTINGS.case_level_share + SETTINGS.level_sigmas * best.load_level_sigma:
            return f"the load is {best.load_level:.0%} of the case's"
        return None

    def _check_plan(self, planned: Collection[str], found: SwitchingEstimate, phasors: Complexes) -> None:
        """Alarms for as long as anything that is planned to be out is seen to be in service."""
        context, examined = self._context, {name for each in found.unexpected for name in each.ids}
        loaded = context.topology.loaded(phasors) if planned else set()
        still = self._contradicted - context.topology.now.out
        if _holds(found):
            still = (still - examined).union(_contradicted(found))
        contradicted = (still | loaded).intersection(planned)
        if contradicted != self._contradicted:
            self._contradicted = contradicted
            context.alarms.end(self._time_ns, "outage_contradicted")
            if contradicted:
                names = some_names(sorted(contradicted))
                message = f"The outage table has {names} out, and the load shows otherwise. It is taken as in service."
                context.alarms.begin(self._time_ns, "outage_contradicted", message)

    def _drop_stale_case(self) -> None:
        """What it gave of the switching is kept, until the load says otherwise."""
        case, point = self._context.conditions.case, self._context.conditions.point
        if case and self._time_ns >= case.until_ns:
            stated = self._context.model.at(None, OperatingPoint())
            states = {
                name: on for name, on in (case.in_service | point.in_service).items() if on != stated.in_service(name)
            }
            self._apply(None, OperatingPoint(in_service=states, doubted=point.doubted))
            self._raise_stale(case)

    def _raise_stale(self, case: EstimatorCase) -> None:
        message = (
            f"The case {case.name} has been stale since {to_iso(case.until_ns)[:19]}Z, and none has replaced it. "
            "The load and the switching are estimated from the measurements alone."
        )
        self._context.alarms.begin(self._time_ns, "case_stale", message)


def _holds(found: SwitchingEstimate) -> bool:
    return found.best.misfit < SETTINGS.good_misfit and not found.is_bad_channel


def _contradicted(found: SwitchingEstimate) -> list[str]:
    unexpected = found.unexpected.items()
    return [name for each, share in unexpected if share > SETTINGS.contradicting_probability for name in each.ids]
