"""Zones, relay elements and the estimator's algebra, each alone."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from support.engine import GRID, six_stations
from wabp.elements.direction import directions, torque_cosines
from wabp.elements.phase_selector import select_phases
from wabp.elements.prefault import Frame, PrefaultMemory
from wabp.elements.voltage import has_recovered
from wabp.examples import SIX_STATIONS, pmu_setup
from wabp.grid.sequence import to_phases, to_sequences
from wabp.locate.bad_data.gross_errors import find_gross_errors
from wabp.locate.wide_area.algebra import real_form, stacked
from wabp.measure.metering import Metering
from wabp.measure.observation import Observation
from wabp.measure.zoning import zones_of
from wabp.simulate import Fault, Simulator

seeds = st.integers(0, 2**32 - 1)


def random_complex(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def test_six_stations_make_the_papers_five_zones():
    zones = zones_of(Metering(six_stations()))
    with_lines = [zone for zone in zones.zones if zone.lines]
    assert len(with_lines) == 5
    assert sorted(line for zone in with_lines for line in zone.lines) == sorted(GRID.line)
    assert zones.of_branch["16-21"].boundaries == {("16", "16-21"): "forward", ("16", "16-24"): "forward"}
    assert zones.of_branch["3-4"].boundaries["4", "4-14"] == "reverse"


def test_users_name_and_merge_zones():
    zones = zones_of(Metering(pmu_setup(GRID, SIX_STATIONS, zones={"east": ["16-19", "21-22"]})))
    assert zones.of_branch["16-19"] is zones.of_branch["23-24"]
    assert zones.of_branch["16-19"].name == "east"


@pytest.mark.parametrize("kind", ["AG", "BG", "CG", "AB", "BC", "CA", "ABG", "BCG", "CAG", "ABC"])
def test_phase_selection_at_a_distant_station(kind):
    metering = Metering(six_stations())
    simulator = Simulator(metering)
    change = simulator.steady(Fault(0, "10-13", kind, 0.5, 2)) - simulator.steady()
    assert select_phases(change[metering.points_of[metering.device_index["BUS6"]][1]]) == kind


@pytest.mark.parametrize(
    ("sequences", "kind"),
    [
        ([0.025, 1, -1], "BC"),  # an untransposed line's coupling is no path to earth
        ([-0.2, 1, -0.8], "BCG"),
        ([-0.82, 1, -0.18], "BCG"),  # beside an earthing transformer, little of it is negative sequence
        ([0.1, 1, 0.22], "ABC"),  # on a flat line
    ],
)
def test_phase_selection_at_the_margins(sequences, kind):
    assert select_phases(to_phases(np.array(sequences, complex))) == kind


@pytest.mark.parametrize("source_deg", [45, 65, 89])
@pytest.mark.parametrize("sequences", [[1, 1, 1], [0, 1, -1], [0, 1, 0], [1, 0.02, 0.02]], ids=str)
def test_a_fault_ahead_is_forward_whichever_sequence_carries_it(source_deg, sequences):
    """The last is a weak end with an earthed transformer, which feeds hardly any but zero sequence."""
    currents = to_phases(np.array([sequences, sequences], complex))
    voltages = -0.1 * np.exp(1j * np.radians(source_deg)) * currents
    assert directions(voltages, currents * [[1], [-1]], np.full(2, 0.1), 80) == ["forward", "reverse"]
    assert torque_cosines(voltages[0], currents[0], 80) == pytest.approx(np.cos(np.radians(80 - source_deg)))


@given(seeds)
def test_stacking_keeps_products(seed):
    rng = np.random.default_rng(seed)
    matrix, vector = random_complex(rng, 4, 3), random_complex(rng, 3)
    assert real_form(matrix) @ stacked(vector) == pytest.approx(stacked(matrix @ vector))
    assert to_phases(to_sequences(vector)) == pytest.approx(vector)


@given(seeds, st.floats(-3, 3))
def test_the_held_value_turns_with_the_frequency(seed, off_nominal_hz):
    phasors = random_complex(np.random.default_rng(seed), 4, 3)

    def at(frame):
        return frame * 16_666_667, phasors * np.exp(2j * np.pi * off_nominal_hz * frame * 0.016666667)

    reference = PrefaultMemory(
        [Frame(*at(frame)) for frame in range(8)], np.arange(4), np.zeros(4, bool), swinging=False
    )
    assert np.abs(reference.superimposed(*at(30))).max() < 1e-9


@given(seeds)
def test_a_few_gross_errors_are_found_among_many_readings(seed):
    rng = np.random.default_rng(seed)
    fault, errors = 1000 * rng.normal(size=(60, 3)), 30 * rng.normal(size=(60, 30))
    planted = np.zeros(30)
    planted[rng.choice(10, 3, replace=False)] = rng.uniform(0.5, 2, 3)
    finding = find_gross_errors(
        fault @ rng.normal(size=3) + errors @ planted + 0.3 * rng.normal(size=60), fault, errors
    )
    assert (finding.bad == (planted > 0)).all()
    assert finding.errors == pytest.approx(planted, abs=0.02)


@pytest.mark.parametrize(
    ("before_pu", "now_pu", "recovered"),
    [(0, 0.005, True), (0, 0.018, False), (0.018, 0.018, True), (0.018, 0.03, False), (0.06, 0.06, False)],
)
def test_a_sound_grids_own_negative_sequence_does_not_keep_a_fault_standing(before_pu, now_pu, recovered):
    before, now = (to_phases(np.array([[0, 1, negative]], complex)) for negative in (before_pu, now_pu))
    observation = Observation(before, now - before, np.zeros(1), stress_pu=0.3)
    assert has_recovered(observation, np.array([False])) == recovered
