"""The engine at other hours than its grid file's, with and without the control centre's help."""

from dataclasses import replace

import pytest

from support.engine import GRID, Played, full_metering, six_stations, stepped
from support.hours import Day
from wabp.common.timestamps import SECOND_NS
from wabp.engine.engine import Engine
from wabp.locate.wide_area.measurement_model import MeasurementModels
from wabp.measure.metering import Metering
from wabp.model.conditions import EstimatorCase, OperatingPoint, PlannedOutage
from wabp.simulate import START_NS, Fault, Misread, OperatingCondition, Scenario, fault_case
from wabp.study.score import judge

HOUR_NS = 3600 * SECOND_NS


def held(setup, condition, seconds=1.0, before=lambda engine: None, seed=1):
    day, events = Day(setup, condition, seed), []
    day.hold(seconds)
    engine = Engine(Metering(setup), events.append)
    before(engine)
    for snapshot in day.snapshots:
        engine.step(snapshot)
    return engine, [(event.reason, event.active) for event in events if event.type == "alarm"], events


def case_of(percent, in_service=None, until_ns=START_NS + HOUR_NS):
    loads = {load.bus: (load.p_mw * percent / 100, load.q_mvar * percent / 100) for load in GRID.loads}
    return EstimatorCase(name="se.raw", time_ns=START_NS, until_ns=until_ns, in_service=in_service or {}, loads=loads)


@pytest.mark.parametrize("setup", [six_stations, full_metering])
def test_the_grid_file_stands_while_the_load_bears_it_out(setup):
    engine, alarms, _ = held(setup(), OperatingCondition())
    assert engine.conditions.point == OperatingPoint()
    assert not alarms


@pytest.mark.parametrize(
    ("case", "point", "out", "is_kept"),
    [
        (None, OperatingPoint(in_service={"G32": False, "G35": True}), (), True),
        (None, OperatingPoint(in_service={"G32": False}), ("21-22",), False),
        (None, OperatingPoint(), (), False),
        (None, OperatingPoint(in_service={"G32": False, "G35": False}), (), False),
        (None, OperatingPoint(in_service={"G32": False}, load_level=0.5), (), False),
        (None, OperatingPoint(in_service={"G32": False}, doubted=("G35",)), (), False),
        (case_of(50), OperatingPoint(in_service={"G32": False}), (), False),
    ],
)
def test_an_area_is_built_again_only_for_another_load_or_switching(case, point, out, is_kept):
    areas = MeasurementModels(Metering(six_stations()))
    areas.set_model(areas.model.at(None, OperatingPoint(in_service={"G32": False})))
    area = areas.around("16", frozenset())
    other = area.at(areas.model.at(case, point), frozenset(out))
    assert (other is area) == is_kept
    assert other.network.out == frozenset(out)
    assert other.model.in_service("G32") == ("G32" not in point.in_service)


@pytest.mark.parametrize(("setup", "within"), [(six_stations, 0.15), (full_metering, 0.06)])
def test_the_load_level_is_found(setup, within):
    engine, alarms, _ = held(setup(), OperatingCondition(50), 5)
    assert engine.conditions.point.load_level == pytest.approx(0.5, abs=within)
    assert not engine.conditions.point.in_service
    assert not alarms


@pytest.mark.parametrize(
    ("setup", "out"), [(six_stations, ("G32",)), (six_stations, ("21-22",)), (full_metering, ("G35", "G36"))]
)
def test_what_is_out_of_service_is_found(setup, out):
    engine, alarms, _ = held(setup(), OperatingCondition(70, out))
    assert engine.conditions.point.in_service == dict.fromkeys(out, False)
    assert engine.lines_out == set(out) & GRID.line.keys()
    assert not alarms


@pytest.mark.parametrize(
    ("condition", "line"),
    [
        (OperatingCondition(50), "3-4"),
        (OperatingCondition(80, ("G32",)), "4-14"),
        (OperatingCondition(60, ("21-22",)), "23-24"),
    ],
)
def test_a_fault_is_tripped_at_an_hour_that_the_file_does_not_show(condition, line):
    day = Day(six_stations(), condition)
    day.hold(1)
    run = day.play(fault_case(day.actual, Fault(0.3, line, "AG", 0.4, 5), "relay-failure"))
    _, events = stepped(six_stations(), day.snapshots)
    score = judge(run, events)
    assert (score.named, score.wrong_trip, score.missed_trip) == (True, False, False)
    assert [event.fault_type for event in events if event.type == "location"][-1] == "AG"


def test_a_metered_line_that_is_open_from_the_start_is_no_wiring_mistake():
    engine, alarms, _ = held(six_stations(), OperatingCondition(100, ("16-21",)), 2)
    assert engine.lines_out == {"16-21"}
    assert not alarms


def test_a_reversed_ct_is_not_taken_for_an_outage():
    day = Day(six_stations())
    day.play(Scenario(actions=(Misread(-1, "BUS16", (-1, -1, -1), "currents", "16-21"),), duration_s=2))
    engine, events = stepped(six_stations(), day.snapshots)
    assert engine.conditions.point == OperatingPoint()
    assert {event.reason for event in events} == {"ct_wiring"}


@pytest.mark.parametrize(("gap_s", "is_kept"), [(5, True), (60, False)])
def test_the_estimate_outlasts_a_short_gap(gap_s, is_kept):
    day = Day(six_stations(), OperatingCondition(50, ("G32",)))
    day.hold(1)
    engine, _ = stepped(six_stations(), day.snapshots)
    learnt, last = engine.conditions.point, day.snapshots[-1]
    engine.step(replace(last, time_ns=last.time_ns + gap_s * SECOND_NS))
    assert learnt != OperatingPoint()
    assert engine.conditions.point == (learnt if is_kept else OperatingPoint())


def test_a_case_that_the_load_bears_out_is_put_in_force():
    case = case_of(55, {"7-8": False, "G34": False})
    engine, alarms, _ = held(
        six_stations(), OperatingCondition(55, ("7-8", "G34")), before=lambda e: e.offer_case(case)
    )
    assert (engine.conditions.case, engine.conditions.offered) == (case, None)
    assert engine.conditions.point == OperatingPoint()
    assert engine.lines_out == {"7-8"}
    assert not alarms


@pytest.mark.parametrize(
    ("case", "actual", "cause"),
    [
        (case_of(100, {"16-21": False}), OperatingCondition(), "16-21 out of service, where load is flowing"),
        (case_of(100), OperatingCondition(100, ("16-21",)), "16-21 in service, where no current is flowing"),
        (case_of(100, {"21-22": False}), OperatingCondition(), "21-22 to be switched the other way"),
        (case_of(100), OperatingCondition(45), "of the case's"),
    ],
)
def test_a_contradicted_case_is_alarmed_and_changes_nothing(case, actual, cause):
    engine, alarms, events = held(six_stations(), actual, before=lambda engine: engine.offer_case(case))
    assert alarms == [("case_contradicted", True)]
    assert cause in events[0].message
    assert engine.conditions == held(six_stations(), actual)[0].conditions


def test_a_case_goes_stale_and_the_load_is_followed_without_it():
    case = case_of(50, until_ns=START_NS + SECOND_NS)
    engine, alarms, _ = held(full_metering(), OperatingCondition(50), 4, lambda engine: engine.offer_case(case))
    assert alarms == [("case_stale", True)]
    assert engine.conditions.case is None
    assert engine.conditions.point.load_level == pytest.approx(0.5, abs=0.06)


@pytest.mark.parametrize("line", ["21-22", "16-21"])
def test_a_planned_outage_that_has_not_begun_is_alarmed_and_changes_nothing(line):
    plan = [PlannedOutage(element=line, start_ns=START_NS, end_ns=START_NS + 2 * SECOND_NS)]
    engine, alarms, _ = held(six_stations(), OperatingCondition(), 4, lambda engine: engine.plan_outages(plan))
    assert alarms == [("outage_contradicted", True), ("outage_contradicted", False)]
    assert not engine.lines_out


def test_a_planned_outage_that_the_load_hardly_shows_is_allowed_for():
    unplanned = held(six_stations(), OperatingCondition(60, ("7-8",)))[0].conditions.point
    plan = [PlannedOutage(element="7-8", start_ns=START_NS, end_ns=START_NS + HOUR_NS)]
    engine, alarms, _ = held(six_stations(), OperatingCondition(60, ("7-8",)), before=lambda e: e.plan_outages(plan))
    assert "7-8" not in unplanned.in_service
    assert "7-8" in engine.lines_out | set(engine.conditions.point.doubted)
    assert not alarms


@pytest.mark.parametrize("out", ["5-6", "6-7", "7-8", "10-11", "22-23"])
def test_an_outage_that_nobody_knows_of_trips_no_wrong_line(out):
    near = [name for name, line in GRID.line.items() if name != out and {*line.buses} & {*GRID.line[out].buses}]
    for line in near[:2]:
        scenario = fault_case(six_stations(), Fault(0.6, line, "BG", 0.7, 10), "relay-failure")
        played = Played(six_stations(), scenario, condition=OperatingCondition(80, (out,)))
        played.assert_safe()
        assert played.score.listed, line


@pytest.mark.parametrize(
    ("seed", "out", "line", "distance"),
    [(1, "1-39", "5-8", 0.7), (1, "1-2", "7-8", 0.26), (4, "1-39", "7-8", 0.8), (5, "1-2", "7-8", 0.8)],
)
def test_a_line_that_fits_only_with_an_end_open_is_not_tripped(seed, out, line, distance):
    """With that path open, the fault looks much like one on 8-9 that is fed from bus 8 alone."""
    scenario = fault_case(six_stations(), Fault(0.6, line, "CG", distance, 100), "relay-failure")
    played = Played(six_stations(), scenario, seed, condition=OperatingCondition(80, (out,)))
    played.assert_safe()
    assert played.score.listed
    assert "trip_withheld" in {reason for reason, _ in played.alarms}


@pytest.mark.parametrize(("seed", "kind", "distance", "percent"), [(20, "ABC", 0.3, 80), (30, "BC", 0.15, 55)])
def test_a_line_that_is_out_is_not_tripped_for_a_fault_beyond_its_far_bus(seed, kind, distance, percent):
    scenario = fault_case(six_stations(), Fault(0.6, "26-28", kind, distance, 5), "relay-failure")
    played = Played(six_stations(), scenario, seed, condition=OperatingCondition(percent, ("25-26",)))
    played.assert_safe()
    assert played.score.listed
    assert not played.trips


def test_a_day_with_a_planned_outage_and_faults_throughout():
    """The hours pass in seconds. One engine with default settings takes them all."""
    setup, night = six_stations(), OperatingCondition(50, ("G32",))
    day, runs = Day(setup, night), []

    def fault(line, kind, outcome):
        day.hold(2.4)
        runs.append(day.play(fault_case(day.actual, Fault(0.3, line, kind, 0.35, 5), outcome)))
        day.hold(0.6)

    fault("3-4", "AG", "relay-failure")
    day.switch(OperatingCondition(50))
    day.hold(1)
    day.ramp(OperatingCondition(80), 6)
    fault("17-18", "BC", "breaker-failure")
    start_ns = day.now_ns
    day.switch(OperatingCondition(80, ("21-22",)))
    fault("23-24", "CG", "relay-failure")
    day.ramp(OperatingCondition(105, ("21-22",)), 6)
    fault("4-14", "ABG", "cleared")
    fault("16-24", "BG", "relay-failure")
    plan = [PlannedOutage(element="21-22", start_ns=start_ns, end_ns=day.now_ns)]
    day.switch(OperatingCondition(105))
    day.hold(1)
    day.ramp(OperatingCondition(65), 8)
    fault("21-22", "AG", "relay-failure")

    events = []
    engine = Engine(Metering(setup), events.append)
    engine.plan_outages(plan)
    for snapshot in day.snapshots:
        engine.step(snapshot)
    trips = [(event.line, event.stage) for event in events if event.type == "trip"]
    assert trips == [("3-4", 1), ("17-18", 1), ("17-18", 2), ("23-24", 1), ("16-24", 1), ("21-22", 1)]
    for run in runs:
        own = [e for e in events if run.start_ns <= e.time_ns < run.time_ns(run.scenario.duration_s)]
        score = judge(run, own)
        assert (score.named, score.wrong_trip, score.missed_trip) == (True, False, False)
        assert [e.fault_type for e in own if e.type == "location"][-1] == run.scenario.actions[0].kind
    assert not {"model_mismatch", "ct_wiring", "trip_withheld"} & {e.reason for e in events if e.type == "alarm"}
