"""The trip logic as a truth table, and its two timers."""

import itertools
from pathlib import Path

import pytest

from wabp.config import Protection
from wabp.events import Breaker
from wabp.scheme import diagram
from wabp.scheme.logic import PERMISSIVES, Decision, SchemeSettings, SchemeState, is_due_within, step
from wabp.scheme.quantities import OperatingQuantities, Terminal

FRAME_MS = 1000 / 60
SETTINGS = SchemeSettings(150, 150, "trip")
LINE = (Breaker(bus="A", branch="L"), Breaker(bus="B", branch="L"))
AT_A, AT_B = (Breaker(bus="A", branch="G"),), (Breaker(bus="B", branch="T"),)
FAULT = OperatingQuantities(
    line="L",
    breakers=LINE,
    terminals=(Terminal("A", AT_A, 0), Terminal("B", AT_B, 1)),
    selection_probability=0.99,
    fault_probability=0.999,
    frames_with_fault=2,
    devices_picked_up=2,
    devices_in_sight=2,
    devices_confirming=2,
    differential_ratio=1,
    differential_trend=0.6,
    boundaries_inward=1,
    model_misfit=3,
    fault_margin=20,
    phasor_movement=0.1,
)
# FAULT has every quantity at its limit. Here each is just beyond, with the routes on which that must stop a trip.
JUST_FAILING = {
    "line_selected": ({"selection_probability": 0.989}, "DW"),
    "fault_within_reach": ({"fault_probability": 0.9989}, "DW"),
    "frames_with_fault": ({"frames_with_fault": 1}, "DW"),
    "devices_picked_up": ({"devices_picked_up": 1}, "DW"),
    "devices_confirming": ({"devices_confirming": 1}, "DW"),
    "devices_denying": ({"devices_denying": 1}, "DW"),
    "differential_operates": ({"differential_ratio": 0.99}, "D"),
    "differential_sustained": ({"differential_trend": 0.59}, "D"),
    "zone_direction": ({"boundaries_inward": 0}, "W"),
    "model_fits": ({"model_misfit": 3.01}, "W"),
    "switching_known": ({"switching_guesses": 1}, "W"),
    "fault_persists": ({"fault_margin": 19.9}, "W"),
    "state_unchanged": ({"phasor_movement": 0.11}, "W"),
}
DUE = {1: SchemeState(150), 2: SchemeState(300, {"A": 150, "B": 150}, tripped=True)}


def trips_ms(fault_at, settings=SETTINGS, frames=40):
    """Each trip's time, stage and buses, for a fault whose assessment is a function of the time."""
    state, found = SchemeState(), []
    for frame in range(1, frames):
        state, decision = step(state, fault_at(frame * FRAME_MS), FRAME_MS, settings)
        found += [(round(frame * FRAME_MS), t.stage, "".join(b.bus for b in t.breakers)) for t in decision.trips]
    return found


def with_terminal_b(**keys):
    return FAULT._replace(terminals=(FAULT.terminals[0], FAULT.terminals[1]._replace(**keys)))


def test_the_table_here_covers_every_permissive():
    assert {each.name for each in PERMISSIVES} == {*JUST_FAILING, "tripping_enabled", "line_blocked", "terminal_feeds"}


@pytest.mark.parametrize("stage", [1, 2])
@pytest.mark.parametrize("route", "DW")
def test_every_combination_trips_only_if_all_of_its_route_pass(stage, route):
    for count in range(len(JUST_FAILING) + 1):
        for names in itertools.islice(itertools.combinations(JUST_FAILING, count), 300):
            changes = {key: value for name in names for key, value in JUST_FAILING[name][0].items()}
            _, decision = step(DUE[stage], FAULT._replace(by_differential=route == "D", **changes), 0, SETTINGS)
            if failing := {name for name in names if route in JUST_FAILING[name][1]}:
                assert (decision.trips, decision.withheld.stage) == ((), stage)
                assert {each.name for each in decision.withheld.failed} == failing
            else:
                assert [(each.stage, each.breakers) for each in decision.trips] == [(stage, (LINE, AT_B)[stage - 1])]
                assert decision.withheld is None


def test_the_defaults_permit_nothing():
    assert trips_ms(lambda _: OperatingQuantities(line="L", breakers=LINE)) == []


def test_a_fault_with_no_line_named_is_withheld():
    _, decision = step(DUE[1], FAULT._replace(breakers=(), selection_probability=1), 0, SETTINGS)
    assert [(each.name, each.value) for each in decision.withheld.failed] == [("line_selected", 0)]


@pytest.mark.parametrize("stage", [1, 2])
@pytest.mark.parametrize(
    ("settings", "name"),
    [(SchemeSettings(150, 150, "off"), "tripping_enabled"), (SchemeSettings(150, 150, "trip", True), "line_blocked")],
)
def test_a_line_that_is_off_or_blocked_is_withheld(stage, settings, name):
    _, decision = step(DUE[stage], FAULT, 0, settings)
    assert (decision.trips, decision.shadow_trips) == ((), ())
    assert [each.name for each in decision.withheld.failed] == [name]


@pytest.mark.parametrize(("primary_trip_ms", "expected"), [(None, [(150, 1)]), (400, [(150, 1), (550, 2)])])
def test_in_shadow_nothing_trips_and_only_a_real_trip_starts_stage_2(primary_trip_ms, expected):
    state, found = SchemeState(), []
    for frame in range(1, 60):
        fault = with_terminal_b(primary_trip=round(frame * FRAME_MS) >= (primary_trip_ms or 1e9))
        state, decision = step(state, fault, FRAME_MS, SchemeSettings(150, 150, "shadow"))
        assert (decision.trips, decision.withheld) == ((), None)
        found += [(round(frame * FRAME_MS), order.stage) for order in decision.shadow_trips]
    assert found == expected


def test_stage_2_is_not_sent_after_a_stage_1_that_was_only_reported():
    state, _ = step(DUE[1], with_terminal_b(primary_trip=True), 0, SchemeSettings(150, 150, "shadow"))
    _, decision = step(state, FAULT, 150, SETTINGS)
    assert (decision.trips, [order.stage for order in decision.shadow_trips]) == ((), [2])


def test_a_fault_that_may_be_on_several_lines_has_the_safest_of_their_settings():
    each = [SchemeSettings(150, 200, "trip"), SchemeSettings(250, 100, "shadow"), SchemeSettings(50, 50, "trip", True)]
    assert SchemeSettings.safest(each) == SchemeSettings(250, 200, "shadow", True)


def test_least_squares_trips_only_in_a_study():
    protection = Protection(estimator="least_squares")
    assert trips_ms(lambda _: FAULT, SchemeSettings.of(protection)) == []
    assert len(trips_ms(lambda _: FAULT, SchemeSettings.of(protection, in_study=True))) == 2


@pytest.mark.parametrize(
    ("by_differential", "in_sight", "confirming", "trips"),
    [(True, 1, 1, True), (True, 2, 1, False), (True, 1, 0, False), (False, 1, 1, False)],
)
def test_one_device_will_do_only_for_a_differential_that_no_other_could_confirm(
    by_differential, in_sight, confirming, trips
):
    fault = FAULT._replace(by_differential=by_differential, devices_in_sight=in_sight, devices_confirming=confirming)
    assert bool(step(DUE[1], fault, 0, SETTINGS)[1].trips) == trips


def test_each_stage_trips_once_when_its_timer_has_run():
    assert trips_ms(lambda _: FAULT) == [(150, 1, "AB"), (300, 2, "B")]
    assert trips_ms(lambda _: FAULT, SchemeSettings(250, 100, "trip")) == [(250, 1, "AB"), (350, 2, "B")]


def test_a_late_stage_1_gives_the_breakers_their_whole_time():
    assert trips_ms(lambda ms: FAULT._replace(devices_denying=ms < 190)) == [(200, 1, "AB"), (350, 2, "B")]


@pytest.mark.parametrize(("waited_ms", "expected"), [((140, 190), [200, 350]), ((290, 320), [150, 333])])
def test_a_frame_that_has_waited_for_a_solver_runs_the_timers_and_gives_no_trip(waited_ms, expected):
    found = trips_ms(lambda ms: FAULT._replace(has_waited=waited_ms[0] < ms < waited_ms[1]))
    assert [ms for ms, *_ in found] == expected


def test_a_trip_is_deferred_only_if_it_would_have_been_given():
    waited = FAULT._replace(has_waited=True)
    assert step(DUE[1], waited, 0, SETTINGS) == (DUE[1], Decision(is_deferred=True))
    decision = step(DUE[1], waited._replace(devices_denying=1), 0, SETTINGS)[1]
    assert decision.withheld and not decision.is_deferred


def test_stage_2_opens_each_bus_that_feeds_and_no_other():
    def both(_):
        return FAULT._replace(terminals=tuple(each._replace(feeding_ratio=1) for each in FAULT.terminals))

    assert trips_ms(both)[1:] == [(300, 2, "AB")]
    assert trips_ms(lambda _: with_terminal_b(feeding_ratio=0.99))[1:] == []
    _, decision = step(DUE[2], with_terminal_b(feeding_ratio=0.99), 0, SETTINGS)
    assert [each.name for each in decision.withheld.failed] == ["terminal_feeds"]


def test_a_primary_trip_starts_breaker_failure_at_its_own_bus():
    assert trips_ms(lambda ms: with_terminal_b(primary_trip=ms > 30)) == [(150, 1, "AB"), (183, 2, "B")]
    at_a = FAULT._replace(terminals=(FAULT.terminals[0]._replace(primary_trip=True), FAULT.terminals[1]))
    assert trips_ms(lambda _: at_a) == [(150, 1, "AB"), (300, 2, "B")]


def test_an_early_stage_2_takes_stage_1_with_it():
    settings = SchemeSettings(400, 100, True)
    assert trips_ms(lambda ms: with_terminal_b(primary_trip=ms > 30), settings) == [(133, 1, "AB"), (133, 2, "B")]


def test_a_fault_that_may_have_struck_again_gets_its_time_afresh():
    assert trips_ms(lambda ms: FAULT._replace(interrupted=90 < ms < 110))[0] == (250, 1, "AB")
    assert trips_ms(lambda ms: FAULT._replace(interrupted=240 < ms < 260))[1] == (400, 2, "B")


def test_a_trip_carries_its_timer_and_each_permissive_with_value_and_limit():
    (trip,) = step(DUE[1], FAULT._replace(by_differential=True, differential_ratio=4.2), 0, SETTINGS)[1].trips
    given = {each.name: (each.value, each.test, each.limit) for each in trip.permissives}
    assert next(iter(given.items())) == ("trip_timer_ms", (150, ">=", 150))
    assert given["differential_operates"] == (4.2, ">=", 1)
    assert "model_fits" not in given


def test_the_manual_has_the_present_diagram():
    manual = Path(__file__).parents[2] / "docs" / "scheme.md"
    assert diagram.markdown() in manual.read_text(), "paste in the output of python -m wabp.scheme.diagram"


def test_a_second_bus_is_opened_in_its_own_time():
    def both_stuck(ms):
        near, far = FAULT.terminals
        return FAULT._replace(terminals=(near._replace(feeding_ratio=1, primary_trip=ms > 30), far))

    assert trips_ms(both_stuck) == [(150, 1, "AB"), (183, 2, "A"), (300, 2, "B")]
    state = SchemeState(300, {"A": 270, "B": 150}, True, 150, frozenset("A"))
    assert is_due_within(state, 0, SETTINGS)
    assert step(state, FAULT._replace(devices_denying=1), 0, SETTINGS)[1].withheld.breakers == AT_B


def test_a_trip_with_no_line_named_has_its_stage_2_withheld():
    state, on_doubt = SchemeState(300, tripped=True, since_trip_ms=150), FAULT._replace(line=None, terminals=())
    withheld = step(state, on_doubt, 0, SETTINGS)[1].withheld
    assert (withheld.stage, [each.name for each in withheld.failed]) == (2, ["terminal_feeds"])
