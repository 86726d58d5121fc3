"""The trip logic: every condition for a trip, and both timers. Nothing else in wabp orders a trip.

It is told what was measured, and which circuit the locator has selected: see scheme/quantities.py.

Stage 1 opens the faulted line when its primary protection has failed. Stage 2 is breaker failure (50BF): it opens the
other breakers of a bus that still feeds the fault. A stage trips in the first frame in which its timer has run and
every permissive in PERMISSIVES that applies to it has passed. A frame that has waited for a solver gives no trip.

In shadow mode the same orders are given, and are only reported. No breaker has then been told to open, so stage 2 is
timed only from a primary trip.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import astuple, dataclass, field, replace
from functools import lru_cache
from typing import Literal, TypeAlias

from wabp.config import Protection
from wabp.config.protection import MODES, Mode
from wabp.events import Breaker, Permissive
from wabp.model.uncertainty import MAX_MISFIT, REFUTING_CHI2
from wabp.scheme.quantities import OperatingQuantities, Terminal

Route: TypeAlias = Literal["both", "differential", "wide area"]
Stage: TypeAlias = Literal[1, 2]
_STAMP_ROUNDING_MS = 1.0  # nine frames of 1/60 s are 150 ms, however their stamps were rounded


@dataclass(frozen=True)
class SchemeSettings:
    """The two timers and the mode of the faulted line, and whether it may trip at all."""

    trip_delay_ms: float
    breaker_failure_ms: float
    mode: Mode
    blocked: bool = False

    @classmethod
    def of(cls, protection: Protection, in_study: bool = False) -> "SchemeSettings":
        """A study shows what arming would do. Least squares gives no selection probability, so it trips only there."""
        mode = "trip" if in_study else protection.mode if protection.estimator == "weighted" else "off"
        return cls(protection.trip_delay_ms, protection.breaker_failure_ms, mode)

    @classmethod
    def safest(cls, of_lines: Iterable["SchemeSettings"]) -> "SchemeSettings":
        """For a fault that may be on any of several lines."""
        delays_ms, failures_ms, modes, blocks = zip(*map(astuple, of_lines), strict=True)
        return cls(max(delays_ms), max(failures_ms), min(modes, key=MODES.index), any(blocks))


@dataclass(frozen=True)
class SchemeState:
    """The timers of one fault."""

    trip_timer_ms: float = 0.0
    failure_timers_ms: Mapping[str, float] = field(default_factory=dict)  # by bus, of those that have started
    tripped: bool = False  # stage 1
    since_trip_ms: float = 0.0
    failed_buses: frozenset[str] = frozenset()  # those that stage 2 has opened
    # Of those, where breaker contacts limited the trip. If such an end still feeds, stage 2 comes again, in full.
    narrowed_buses: frozenset[str] = frozenset()
    in_shadow: bool = False  # stage 1 was only reported, and so is all that follows

    def tripped_now(self) -> "SchemeState":
        """As if stage 1 had tripped in this frame, and stage 2 never."""
        timers_ms = dict.fromkeys(self.failure_timers_ms, 0.0)
        return SchemeState(self.trip_timer_ms, timers_ms, self.tripped, in_shadow=self.in_shadow)

    def is_timing(self, bus: str) -> bool:
        return bus not in self.failed_buses or bus in self.narrowed_buses


@dataclass(frozen=True)
class Inputs:
    """What a permissive may read. `terminal` is the end that stage 2 is decided for."""

    fault: OperatingQuantities
    settings: SchemeSettings
    terminal: Terminal | None = None


@dataclass(frozen=True)
class Condition:
    """One row of the logic: the permissive passes if `value` is at least, or at most, `limit`."""

    name: str
    route: Route
    value: Callable[[Inputs], float]
    test: Literal[">=", "<="]
    limit: float
    meaning: str
    stages: tuple[Stage, ...] = (1, 2)
    eased: Callable[[Inputs], float | None] = lambda _: None  # another limit, where that applies

    def applies(self, stage: Stage, by_differential: bool) -> bool:
        return stage in self.stages and self.route in ("both", "differential" if by_differential else "wide area")

    def check(self, inputs: Inputs) -> Permissive:
        return _permissive(self.name, self.value(inputs), self.test, self.eased(inputs) or self.limit)


PERMISSIVES = (
    Condition(
        "tripping_enabled", "both", lambda i: i.settings.mode != "off", ">=", 1,
        "The line's mode is not `off`, and the estimator is `weighted`. `least_squares` never trips in service",
    ),
    Condition(
        "line_blocked", "both", lambda i: i.settings.blocked, "<=", 0,
        "The line has been blocked with `wabp block`",
    ),
    Condition(
        "line_selected", "both", lambda i: i.fault.selection_probability if i.fault.breakers else 0, ">=", 0.99,
        "The probability that the fault is on what would be opened: the selected circuit or, if it trips on doubt, "
        "all candidates. It is 0 until there is such a thing",
    ),
    Condition(
        "fault_within_reach", "both", lambda i: i.fault.fault_probability, ">=", 0.999,
        "The probability of a fault within the resistive reach, against load, switching and the next voltage level",
    ),
    Condition(
        "frames_with_fault", "both", lambda i: i.fault.frames_with_fault, ">=", 2,
        "Frames, a cycle or more apart, that have shown the fault",
    ),
    Condition(
        "devices_picked_up", "both", lambda i: i.fault.devices_picked_up, ">=", 2,
        "Devices that saw the fault begin",
    ),
    Condition(
        "devices_confirming", "both", lambda i: i.fault.devices_confirming, ">=", 2,
        "Sound devices whose fresh data in this frame show the fault. One will do on the differential route if no "
        "second device could see the fault as it is now fed, as when the other end has opened",
        eased=lambda i: 1 if i.fault.by_differential and i.fault.devices_in_sight < 2 else None,
    ),
    Condition(
        "devices_denying", "both", lambda i: i.fault.devices_denying, "<=", 0,
        "Sound devices that could see the fault, and show that it has gone",
    ),
    Condition(
        "differential_operates", "differential", lambda i: i.fault.differential_ratio, ">=", 1,
        "87L: the differential current in this frame, over its pickup plus restraint",
    ),
    Condition(
        "differential_sustained", "differential", lambda i: i.fault.differential_trend, ">=", 0.6,
        "The differential current, over that of a cycle before. A falling one is being interrupted",
    ),
    Condition(
        "zone_direction", "wide area", lambda i: i.fault.boundaries_inward, ">=", 1,
        "Directional supervision: the boundaries of the line's zone that do not declare the fault outside. One with "
        "no direction counts, and so does a zone with no boundary",
    ),
    Condition(
        "model_fits", "wide area", lambda i: i.fault.model_misfit, "<=", MAX_MISFIT,
        "The misfit, χ² for each measured value, in the worse of the fault's first and present state",
    ),
    Condition(
        "switching_known", "wide area", lambda i: i.fault.switching_guesses, "<=", 0,
        "Assumptions that the fit needed, such as that a line or machine is out or a CT is bad. A cause elsewhere that "
        "fits better counts as one",
    ),
    Condition(
        "fault_persists", "wide area", lambda i: i.fault.fault_margin, ">=", REFUTING_CHI2,
        "The χ² by which the fault beats every state of the line without it",
    ),
    Condition(
        "state_unchanged", "wide area", lambda i: i.fault.phasor_movement, "<=", 0.1,
        "How far this frame has moved from the one last fitted, as a share of the superimposed phasors",
    ),
    Condition(
        "terminal_feeds", "both", lambda i: i.terminal.feeding_ratio if i.terminal else 0, ">=", 1,
        "50BF: this end's current over its pickup, or the χ² against its being open over the margin of 20",
        stages=(2,),
    ),
)  # fmt: skip
TIMERS: Mapping[Stage, str] = {1: "trip_timer_ms", 2: "breaker_failure_timer_ms"}


@dataclass(frozen=True)
class Order:
    """A stage whose timer has run. It trips if every permissive has passed, and is withheld otherwise."""

    stage: Stage
    breakers: tuple[Breaker, ...]
    permissives: tuple[Permissive, ...]  # its timer first

    @property
    def failed(self) -> list[Permissive]:
        return [each for each in self.permissives if not each.passed]

    @property
    def overdue_ms(self) -> float:
        return self.permissives[0].value - self.permissives[0].limit


@dataclass(frozen=True)
class Decision:
    """One frame's result: the trips to send, and the stage that is withheld, if any."""

    trips: tuple[Order, ...] = ()
    withheld: Order | None = None
    shadow_trips: tuple[Order, ...] = ()  # to report, and not to send
    is_deferred: bool = False  # a trip is left to a newer frame


def step(
    state: SchemeState, fault: OperatingQuantities, elapsed_ms: float, settings: SchemeSettings
) -> tuple[SchemeState, Decision]:
    """Runs the timers and checks the permissives for one frame, elapsed_ms after the last."""
    timed = _run_timers(state, fault, elapsed_ms)
    state, decision = _decide(timed, fault, settings)
    if fault.has_waited and (decision.trips or decision.shadow_trips):
        return timed, Decision(is_deferred=True)
    return state, decision


def _decide(state: SchemeState, fault: OperatingQuantities, settings: SchemeSettings) -> tuple[SchemeState, Decision]:
    due = [
        terminal
        for terminal in fault.terminals
        if terminal.backup
        and state.is_timing(terminal.bus)
        and _has_run(state.failure_timers_ms.get(terminal.bus, 0), settings.breaker_failure_ms)
    ]
    trips = []
    if not state.tripped:
        if _has_run(state.trip_timer_ms, settings.trip_delay_ms):
            timer = _timer(1, state.trip_timer_ms, settings.trip_delay_ms)
        elif due:  # a primary trip has started breaker failure early, and the line's far end must open too
            timer = _timer(2, state.failure_timers_ms[due[0].bus], settings.breaker_failure_ms)
        else:
            return state, Decision()
        order = Order(1, fault.breakers, (timer, *_checked(1, Inputs(fault, settings))))
        if order.failed:
            return state, Decision(withheld=order)
        trips.append(order)
        told = () if settings.mode == "shadow" else fault.terminals
        started = dict.fromkeys((terminal.bus for terminal in told), 0.0) | dict(state.failure_timers_ms)
        state = replace(state, tripped=True, in_shadow=settings.mode == "shadow", failure_timers_ms=started)

    orders = {}
    for terminal in due:
        timer = _timer(2, state.failure_timers_ms[terminal.bus], settings.breaker_failure_ms)
        backup = (terminal.bus in state.narrowed_buses and terminal.full_backup) or terminal.backup
        orders[terminal.bus] = Order(2, backup, (timer, *_checked(2, Inputs(fault, settings, terminal))))
    if permitted := {bus: order for bus, order in orders.items() if not order.failed}:
        breakers = tuple(breaker for order in permitted.values() for breaker in order.breakers)
        trips.append(replace(next(iter(permitted.values())), breakers=breakers))
        narrowed = {t.bus for t in due if t.bus in permitted and t.full_backup not in ((), permitted[t.bus].breakers)}
        state = replace(
            state,
            failed_buses=state.failed_buses.union(permitted),
            narrowed_buses=state.narrowed_buses.difference(permitted) | narrowed,
            failure_timers_ms=dict(state.failure_timers_ms) | dict.fromkeys(narrowed, 0.0),
        )
    # An end that has opened is no reason for an alarm, while another has been dealt with or is not yet due.
    is_known = state.failed_buses or any(t.backup and t not in due for t in fault.terminals)
    waiting = [t for t in due if t.bus not in permitted and (t.feeding_ratio >= 1 or not is_known)]
    withheld = min((orders[terminal.bus] for terminal in waiting), key=lambda order: len(order.failed), default=None)
    if state.in_shadow or settings.mode == "shadow":
        return state, Decision(withheld=withheld, shadow_trips=tuple(trips))
    if not any(terminal.backup for terminal in fault.terminals) and _has_run(
        state.since_trip_ms, settings.breaker_failure_ms
    ):
        # No line is named, so there is no bus to open.
        timer = _timer(2, state.since_trip_ms, settings.breaker_failure_ms)
        withheld = Order(2, (), (timer, *_checked(2, Inputs(fault, settings))))
    return state, Decision(tuple(trips), withheld)


def is_due_within(state: SchemeState, ahead_ms: float, settings: SchemeSettings) -> bool:
    """Whether a timer will have run by then, for something that has not been tripped."""
    if not state.tripped and _has_run(state.trip_timer_ms + ahead_ms, settings.trip_delay_ms):
        return True
    timers_ms = [timer_ms for bus, timer_ms in state.failure_timers_ms.items() if state.is_timing(bus)]
    if state.tripped and not (state.failure_timers_ms or state.in_shadow):
        timers_ms = [state.since_trip_ms]
    return any(_has_run(timer_ms + ahead_ms, settings.breaker_failure_ms) for timer_ms in timers_ms)


def _run_timers(state: SchemeState, fault: OperatingQuantities, elapsed_ms: float) -> SchemeState:
    """Stage 1 or a primary trip starts a bus's timer. A fault that may have struck afresh is given its time afresh."""
    timers_ms = {terminal.bus: 0.0 for terminal in fault.terminals if terminal.primary_trip}
    if fault.interrupted:
        timers_ms = dict.fromkeys(state.failure_timers_ms, 0.0) if state.tripped and not state.in_shadow else {}
        return replace(state, trip_timer_ms=0.0, since_trip_ms=0.0, failure_timers_ms=timers_ms)
    timers_ms |= {bus: timer_ms + elapsed_ms for bus, timer_ms in state.failure_timers_ms.items()}
    trip_timer_ms, since_trip_ms = state.trip_timer_ms + elapsed_ms, state.since_trip_ms + elapsed_ms * state.tripped
    return replace(state, trip_timer_ms=trip_timer_ms, since_trip_ms=since_trip_ms, failure_timers_ms=timers_ms)


def _has_run(timer_ms: float, setting_ms: float) -> bool:
    return timer_ms >= setting_ms - _STAMP_ROUNDING_MS


def _timer(stage: Stage, timer_ms: float, setting_ms: float) -> Permissive:
    return Permissive(name=TIMERS[stage], value=round(timer_ms, 1), test=">=", limit=setting_ms, passed=True)


def _checked(stage: Stage, inputs: Inputs) -> list[Permissive]:
    return [each.check(inputs) for each in PERMISSIVES if each.applies(stage, inputs.fault.by_differential)]


@lru_cache(maxsize=256)  # most have the same value in every frame
def _permissive(name: str, value: float, test: Literal[">=", "<="], limit: float) -> Permissive:
    value = round(float(value), 4)  # first, so that the figures that are published always agree with `passed`
    passed = value >= limit if test == ">=" else value <= limit
    return Permissive(name=name, value=value, test=test, limit=limit, passed=passed)
