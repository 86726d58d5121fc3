"""The engine says one frame ahead that a trip may be due, so that the service can stay awake for it."""

import numpy as np
import pytest

from support.engine import Played, full_metering, six_stations, stepped
from wabp.engine import wide_area_tracker
from wabp.engine.engine import Engine
from wabp.measure.metering import Metering
from wabp.measure.snapshot import Status
from wabp.simulate import Fault, Simulator, fault_case


def test_notice_is_given_in_the_frame_before_each_trip_and_in_no_other():
    metering, events, noticed, tripped = Metering(six_stations()), [], [], []
    run = Simulator(metering, 1).run(fault_case(six_stations(), Fault(0.3, "3-4"), "breaker-failure"))
    engine = Engine(metering, events.append)
    for number, snapshot in enumerate(run.snapshots()):
        events.clear()
        engine.step(snapshot)
        tripped += [number for event in events if event.type == "trip"]
        noticed += [number + 1] * engine.may_trip_next_frame
    assert len(tripped) == 2
    assert noticed == tripped


def test_notice_goes_on_when_a_lost_frame_has_put_the_trip_off():
    metering, events = Metering(full_metering()), []
    snapshots = Simulator(metering, 1).run(fault_case(full_metering(), Fault(0.3, "3-4"), "relay-failure")).snapshots()
    engine, noticed, tripped = Engine(metering, events.append), [], []
    for number, snapshot in enumerate(snapshots):
        if noticed[:1] == [number]:
            snapshot.phasors[metering.points_at["3"]] = np.nan
            snapshot.status[metering.device_of[metering.points_at["3"]]] = Status.ABSENT
        events.clear()
        engine.step(snapshot)
        tripped += [number for event in events if event.type == "trip"]
        noticed += [number + 1] * engine.may_trip_next_frame
    assert noticed == [tripped[0] - 1, tripped[0]]


@pytest.mark.parametrize("setup", [six_stations, full_metering])
def test_working_out_the_coming_trips_foresees_them_and_changes_no_event(setup):
    metering, events, coming = Metering(setup()), [], []
    snapshots = Simulator(metering, 1).run(fault_case(setup(), Fault(0.3, "3-4"), "breaker-failure")).snapshots()
    engine = Engine(metering, events.append)
    for snapshot in snapshots:
        engine.step(snapshot)
        coming += engine.coming_trips()
    engine.finish()
    assert events == stepped(setup(), snapshots)[1]
    sent = [event for event in events if event.type == "trip"]
    assert [(trip.stage, trip.breakers) for trip in coming] == [(trip.stage, trip.breakers) for trip in sent]
    assert len(sent) == 2


def test_a_state_that_lets_the_fault_trip_is_fitted_once_for_each_stage(monkeypatch):
    fits, follow = [], wide_area_tracker.follow
    monkeypatch.setattr(wide_area_tracker, "follow", lambda *given: fits.append(given) or follow(*given))
    scenario = fault_case(six_stations(), Fault(0.3, "3-4", "AG", 0.4, 5), "breaker-failure")
    played = Played(six_stations(), scenario.changed(duration_s=0.65))
    assert played.trips == [(1, "3-4"), (2, "3-4")]
    assert len(fits) == 2
