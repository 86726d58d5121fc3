"""On a large grid, a slow solver pauses for a trip elsewhere, and decides the same in the end."""

import weakref
from functools import cache

import pytest

from wabp.common import pausing
from wabp.common.timestamps import SECOND_NS
from wabp.engine import backlog, scheduler
from wabp.engine.engine import Engine
from wabp.engine.wide_area_tracker import WideAreaTracker
from wabp.examples.synthetic import synthetic_setup
from wabp.measure.metering import Metering
from wabp.simulate import Fault, Simulator, fault_case

FRAME_MS = 1000 / 60
SLOW_LINE, WITHHELD_LINE = "155-156", "57-79"
NEVER_PAUSING = {"ahead_ms": 1e9, "ahead_of_timer_ms": 1e9, "long_work_ms": 1e9, "before_trip_ms": -1e9}


@cache
def far_apart(unfit_s):
    """A breaker failure on a metered line, at 0.304 s, and three faults at once, which fit no single one."""
    setup = synthetic_setup(600)
    grid, metered = setup.grid, {device.bus for device in setup.config.devices}
    line = next(line for line in grid.lines if metered.issuperset(line.buses))
    bus = next(bus for bus in reversed(grid.bus) if bus in metered and len(grid.branches_at[bus]) > 2)
    near = {far for branch in grid.branches_at[bus] for far in branch.buses} - {bus}
    others = [each for each in grid.lines if near.intersection(each.buses) and not metered.issuperset(each.buses)]
    unfit = [
        Fault(unfit_s, each.id, kind, 0.5, 10) for each, kind in zip(others[::2], ("AG", "BC", "CG"), strict=False)
    ]
    scenario = fault_case(setup, Fault(0.304, line.id, "AG", 0.4, 5), "breaker-failure").plus(*unfit)
    run = Simulator(Metering(setup), 1).run(scenario.changed(duration_s=0.75))
    return run.metering, line.id, run.snapshots()


@cache
def unmetered(line=SLOW_LINE):
    """A breaker failure at 0.304 s on a line with no differential, whose fits take longer than its timer."""
    setup = synthetic_setup(600)
    run = Simulator(Metering(setup), 1).run(fault_case(setup, Fault(0.304, line, "AG", 0.4, 5), "breaker-failure"))
    return run.metering, line, run.snapshots()


def played(monkeypatch, case, until_s=1.0, **settings):
    """The events, and for each trip how long after its stamp the counted work let it go out."""
    metering, line, snapshots = case
    monkeypatch.setattr(scheduler, "SETTINGS", scheduler.SchedulerSettings(**settings))
    spent, must_pause = [0.0], scheduler.Scheduler._must_pause

    def counting(self, disturbance, cost_ms):
        spent[0] += cost_ms
        return must_pause(self, disturbance, cost_ms)

    events, waits_ms = [], []
    with monkeypatch.context() as patch:
        patch.setattr(scheduler.Scheduler, "_must_pause", counting)
        engine = Engine(metering, events.append)
        for snapshot in snapshots:
            if snapshot.time_ns - snapshots[0].time_ns > until_s * SECOND_NS:
                break
            spent[0] = behind_ms = max(spent[0] - FRAME_MS, 0)
            before = len(events)
            engine.step(snapshot)
            trips = [event for event in events[before:] if event.type == "trip" and event.line == line]
            waits_ms += [behind_ms + (snapshot.time_ns - trip.time_ns) / 1e6 for trip in trips]
        engine.finish()
    return events, waits_ms


def decisions(events):
    return sorted((event.time, event.id) for event in events if event.type in ("line", "trip", "cleared"))


@pytest.mark.parametrize("unfit_s", [0.384, 0.284])
def test_a_trip_does_not_wait_for_a_disturbance_elsewhere_that_fits_nothing(unfit_s, monkeypatch):
    events, waits_ms = played(monkeypatch, far_apart(unfit_s))
    monkeypatch.setattr(backlog, "SETTINGS", backlog.BacklogSettings(in_time_ms=1e9))
    unpaused, long_waits_ms = played(monkeypatch, far_apart(unfit_s), **NEVER_PAUSING)
    assert len(waits_ms) == 2 and max(waits_ms) < FRAME_MS / 2 < 3 * FRAME_MS < max(long_waits_ms)
    assert decisions(events) == decisions(unpaused)


def test_a_trip_does_not_wait_for_a_disturbance_that_has_fallen_far_behind(monkeypatch):
    _, waits_ms = played(monkeypatch, far_apart(0.284), most_waiting_frames=2)
    assert len(waits_ms) == 2 and max(waits_ms) < FRAME_MS / 2


def test_long_work_with_no_timer_leaves_each_frame_partly_free(monkeypatch):
    def mean_backlog_ms(**settings):
        metering, _, snapshots = far_apart(0.104)
        monkeypatch.setattr(scheduler, "SETTINGS", scheduler.SchedulerSettings(**settings))
        engine, backlogs_ms = Engine(metering, lambda event: None), []
        for snapshot in snapshots[:18]:
            engine.step(snapshot)
            backlogs_ms.append(engine._context.backlog.work_ms)
        return sum(backlogs_ms[-3:]) / 3

    assert 0 < mean_backlog_ms(long_work_ms=50) < FRAME_MS < mean_backlog_ms(long_work_ms=1e9)


def test_a_frame_that_has_waited_is_fitted_only_if_it_shows_a_new_state(monkeypatch):
    moved, fit = [], WideAreaTracker._fit

    def noting(self, frame):
        if frame.time_ns < self._classifier.context.backlog.newest_ns:
            moved.append(self._history.moved(frame, self._fitted))
        return fit(self, frame)

    monkeypatch.setattr(WideAreaTracker, "_fit", noting)
    played(monkeypatch, unmetered(WITHHELD_LINE))
    assert min(moved) > 0.1


def timers_ms(events):
    return [event.permissives[0].value for event in events if event.type == "trip"]


def test_a_trip_that_needs_a_slow_fit_comes_in_a_fresh_frame_and_stage_2_is_timed_from_then(monkeypatch):
    events, waits_ms = played(monkeypatch, unmetered())
    monkeypatch.setattr(backlog, "SETTINGS", backlog.BacklogSettings(in_time_ms=1e9))
    unpaused, long_waits_ms = played(monkeypatch, unmetered(), **NEVER_PAUSING)
    assert max(waits_ms) < FRAME_MS / 2 < FRAME_MS < long_waits_ms[0]
    assert 0 < timers_ms(events)[0] - timers_ms(unpaused)[0] < long_waits_ms[0] + 3 * FRAME_MS
    first, second = (event for event in events if event.type == "trip")
    assert (second.time_ns - first.time_ns) / 1e6 == pytest.approx(150, abs=0.1)


def test_trial_faults_change_no_trip_though_they_share_the_areas_that_are_kept(monkeypatch):
    metering, _, snapshots = unmetered()
    events = []
    engine = Engine(metering, events.append)
    for snapshot in snapshots:
        engine.step(snapshot)
        engine.assess_lines()
    engine.finish()
    assert decisions(events) == decisions(played(monkeypatch, unmetered(), until_s=9)[0])


def test_the_end_of_the_data_completes_a_solver_that_has_paused(monkeypatch):
    events, _ = played(monkeypatch, far_apart(0.384), 0.46)
    monkeypatch.setattr(backlog, "SETTINGS", backlog.BacklogSettings(in_time_ms=1e9))
    unpaused, _ = played(monkeypatch, far_apart(0.384), 0.46, **NEVER_PAUSING)
    assert sorted(event.id for event in events) == sorted(event.id for event in unpaused)


def test_a_paused_calculation_that_is_given_up_frees_what_it_holds():
    held = []

    def work():
        area = {"a fit's arrays"}
        held.append(weakref.ref(area))
        pausing.spend(1)

    calculation = pausing.Calculation(work, lambda cost_ms: True)
    assert not calculation.resume() and held[0]()
    del calculation
    assert held[0]() is None


def test_a_calculation_pauses_where_it_is_told_to_and_raises_what_its_work_raises():
    done = []

    def work():
        for step in range(3):
            pausing.spend(step)
            done.append(step)
        raise ZeroDivisionError

    calculation = pausing.Calculation(work, lambda cost_ms: cost_ms == 1)
    assert not calculation.resume() and done == [0]
    with pytest.raises(ZeroDivisionError):
        calculation.resume()
    assert done == [0, 1, 2]
