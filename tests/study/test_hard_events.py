"""Events of the mixed campaign on which a weaker scheme trips wrongly. `wabp study --event` shows each."""

import pytest

from wabp.engine.ct_supervision import CtSupervision
from wabp.examples import study_setup
from wabp.study.mixed.player import MixedPlan, Player

HARD = {
    "a device coasts in a breaker failure, beside a sound line": ("full-metering", 4, 16, "coasting"),
    "a device coasts at the end that opens, while the other end's breaker fails": ("full-metering", 2, 898, "coasting"),
    "a device coasts in a weak fault, and only devices that barely see it confirm": ("utility", 13, 3223, "coasting"),
    "a device that coasts at the end that has opened loses a frame": ("utility", 13, 13151, "coasting"),
    "a second fault begins just after the first is cleared": ("six-stations", 1, 647, "second-fault"),
    "a second fault passes for a failed breaker and a further phase": ("six-stations", 11, 7402, "spreading"),
    "a second fault of higher resistance passes for a failed breaker": ("six-stations", 21, 3252, "spreading"),
    "a second fault seems to tell the first one's candidates apart": ("six-stations", 11, 422, "spreading"),
    "an unknown outage looks like the infeed of an end that has opened": ("six-stations", 11, 2950, "fault"),
    "a neighbour fits narrowly where a line is reclosed onto": ("six-stations", 11, 1460, "reclose-onto-fault"),
    "the screen puts a bolted fault at the wrong end of a long line": ("six-stations", 1, 648, "evolving"),
    "a tee with one leg open is faulted near its junction": ("utility", 3, 1168, "no-infeed"),
    "a fault lies between the first two distances that are tried": ("six-stations", 1, 4041, "single-pole"),
    "a line that may be open fits a second fault on its neighbour": ("six-stations", 1, 2159, "second-fault"),
    "a CT saturates as one pole is reclosed onto a fault": ("six-stations", 1, 5958, "single-pole-onto-fault"),
    "the CTs of a double circuit are exchanged at the end near the fault": ("utility", 3, 2817, "swapped-cts"),
    "the same, with a breaker failure": ("utility", 3, 3696, "swapped-cts"),
    "the same, where only the fit finds those CTs to be wrong": ("utility", 13, 1553, "swapped-cts"),
    "two metered lines are faulted a cycle apart": ("utility", 3, 375, "spreading"),
    "a device coasts at an inverter, whose current has no negative sequence": ("utility", 31, 2713, "coasting"),
    "exchanged CTs under light load pass for an outage": ("six-stations", 34, 542, "swapped-cts"),
    "an outage that the load does not show moves a bus fault onto a line": ("six-stations", 34, 691, "bus-fault"),
}


@pytest.mark.parametrize(("example", "seed", "number", "kind"), HARD.values(), ids=HARD)
def test_no_wrong_trip(example, seed, number, kind):
    result = Player(study_setup(example), MixedPlan(seed))(number)
    assert (result.kind, result.void, result.engine_error) == (kind, None, None)
    assert not result.wrong_trips and not result.wrong_lines


@pytest.mark.parametrize(("example", "seed", "number"), [("six-stations", 1, 647), ("utility", 3, 375)])
def test_a_second_fault_is_tripped_in_its_own_time(example, seed, number):
    result = Player(study_setup(example), MixedPlan(seed))(number)
    assert result.due and not any(trip.missed for trip in result.due)


def test_exchanged_cts_are_blocked_under_light_load_and_the_right_line_is_tripped():
    result = Player(study_setup("six-stations"), MixedPlan(34))(542)
    assert [(trip.line, trip.stage, trip.missed) for trip in result.due] == [("2-25", 1, None)]


def test_an_outage_that_explains_the_load_but_not_the_fault_names_no_line(monkeypatch):
    monkeypatch.setattr(CtSupervision, "watch", lambda *_: None)  # as if the fault came before its second check
    result = Player(study_setup("six-stations"), MixedPlan(34))(542)
    assert not result.wrong_trips and not result.wrong_lines
    assert [trip.missed for trip in result.due] == ["not singled out"]
