"""Each line's state, held against what the engine does with a fault on it."""

from functools import cache

import pytest

from support.engine import GRID, Played, full_metering, six_stations, stepped
from wabp.common import pausing
from wabp.config import Setup
from wabp.engine.engine import Engine
from wabp.locate.wide_area import scan
from wabp.measure.metering import Metering
from wabp.model.conditions import Conditions, OperatingPoint
from wabp.simulate import Fault, Outage, Scenario, Simulator, fault_case


def engine_with(setup, lost=()):
    scenario = Scenario(actions=tuple(Outage(0, name, "absent") for name in lost), duration_s=0.4)
    return stepped(setup, Simulator(Metering(setup), 1).run(scenario).snapshots())[0]


def states(engine):
    found = [(line, (group.state, group.reason)) for group in engine.line_health() for line in group.lines]
    assert sorted(line for line, _ in found) == sorted(GRID.line)
    return dict(found)


@cache
def assessed(setup, lost=()):
    engine = engine_with(setup(), lost)
    while engine.assess_lines():
        pass
    return engine


def test_with_no_data_every_line_is_blind():
    assert set(states(Engine(Metering(six_stations()), print)).values()) == {("blind", "no_data")}


def test_a_differential_needs_no_trial_and_other_lines_are_not_counted_on_before_theirs():
    assert set(states(engine_with(full_metering())).values()) == {("trippable", "differential")}
    found = states(engine_with(full_metering(), ["BUS4"]))
    assert {line for line, state in found.items() if state == ("locate_only", "assessing")} == {"3-4", "4-5", "4-14"}
    assert states(assessed(full_metering, ("BUS4",)))["3-4"] == ("trippable", "wide_area")


@pytest.mark.parametrize(
    ("lost", "line", "trips"), [((), "21-22", True), (("BUS16",), "21-22", False), (("BUS16",), "3-4", True)]
)
@pytest.mark.slow
def test_the_state_says_whether_a_fault_would_trip(lost, line, trips):
    engine = assessed(six_stations, lost)
    scenario = fault_case(six_stations(), Fault(0.4, line, "AG", 0.5, 10), "relay-failure")
    played = Played(
        six_stations(), scenario.changed(actions=(*scenario.actions, *(Outage(0, name, "absent") for name in lost)))
    )
    assert bool(played.trips) == trips
    assert (states(engine)[line][0] == "trippable") == trips


def test_one_device_trips_nothing_and_every_zone_says_so():
    engine = engine_with(six_stations(), [device.name for device in six_stations().config.devices[1:]])
    assert set(states(engine).values()) == {("locate_only", "one_device")}
    assert {zone.state for zone in engine.zone_health()} == {"blind"}


def test_least_squares_only_locates():
    config = full_metering().config
    config = config.model_copy(
        update={"protection": config.protection.model_copy(update={"estimator": "least_squares"})}
    )
    assert set(states(engine_with(Setup(config, GRID))).values()) == {("locate_only", "tripping_disabled")}


def test_a_machine_that_is_found_off_has_the_trial_faults_repeated():
    engine = engine_with(full_metering(), ["BUS4"])
    while engine.assess_lines():
        pass
    engine.restore(Conditions(point=OperatingPoint(in_service={"G32": False})))
    assert engine.assess_lines()


def test_trial_faults_wait_for_a_reclosure():
    setup = six_stations()
    run = Simulator(Metering(setup), 1).run(fault_case(setup, Fault(0.3, "4-5", "AG", 0.4, 5)).changed(duration_s=1.6))
    engine, idle_s = Engine(run.metering, lambda event: None), []
    for snapshot in run.snapshots():
        engine.step(snapshot)
        if not engine.assess_lines():
            idle_s.append((snapshot.time_ns - run.time_ns(0)) / 1e9)
    assert idle_s[0] == pytest.approx(0.3, abs=0.02) and idle_s[-1] == pytest.approx(1.42, abs=0.05)


def test_a_trial_fault_gives_way_to_the_frames_after_each_step_of_its_solver(monkeypatch):
    steps, counts = [], []
    monkeypatch.setattr(scan, "spend", lambda cost_ms: (steps.append(cost_ms), pausing.spend(cost_ms)))
    engine = engine_with(full_metering(), ["BUS4"])
    while engine.assess_lines():
        counts.append(len(steps))
        steps.clear()
    assert sum(counts) > 10 and max(counts) == 1
