"""The quick estimates of the wide-area fit agree with the full ones that they stand for."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from support.engine import Played, six_stations, stepped
from wabp.config import load_setup
from wabp.engine import wide_area_tracker
from wabp.grid.schema import Grid
from wabp.locate.wide_area.hypotheses import ONE_END_OPEN, HypothesisFitter
from wabp.locate.wide_area.screen import tolerant_fit
from wabp.locate.wide_area.terminals import TerminalEquations
from wabp.measure.metering import Metering
from wabp.simulate import Fault, Simulator, fault_case

FAULTS = [Fault(0.3, "3-4", "AG", 0.4, 5), Fault(0.3, "16-17", "BC", 0.7, 2), Fault(0.3, "14-15", "ABC", 0.3, 4)]


@cache
def with_one_end_open(fault):
    """The first later state that is fitted, and the line's candidate."""
    fitted, follow = [], wide_area_tracker.follow
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(wide_area_tracker, "follow", lambda *given: fitted.append(given) or follow(*given))
        Played(six_stations(), fault_case(six_stations(), fault, "breaker-failure").changed(duration_s=0.5))
    problem, candidates, _ = fitted[-1]
    assert candidates[0].element.id == fault.place
    return problem, candidates[0]


@pytest.mark.parametrize("fault", FAULTS)
def test_the_tolerant_fits_voltages_are_within_a_few_percent_of_the_full_ones(fault):
    problem, candidate = with_one_end_open(fault)
    tolerant = tolerant_fit(problem)
    drawn = tolerant.free_currents(candidate.element)
    quick, full = (each.bus_voltages(candidate.element, drawn) for each in (tolerant, problem))
    assert np.linalg.norm(quick - full) < 0.05 * np.linalg.norm(full)


@pytest.mark.parametrize("fault", FAULTS)
def test_no_fault_fits_an_open_end_better_than_its_bound_which_rules_out_the_feeding_end(fault):
    problem, candidate = with_one_end_open(fault)
    fitter, element = HypothesisFitter(problem), candidate.element
    estimates = fitter.estimates(element, tolerant_fit(problem).free_currents(element))
    bounds = []
    for state in ONE_END_OPEN:
        equations = TerminalEquations(fitter.terminals(candidate.fit.circuit, estimates), state)
        fits = fitter.faults(element, fitter.scanner(equations, None, candidate.current_pu), 1)
        bounds.append(equations.least_chi2())
        assert bounds[-1] <= min(fit.scan.chi2.min() for fit in fits) * (1 + 1e-6)
    assert problem.is_within_uncertainty(min(bounds)) and not problem.is_within_uncertainty(max(bounds))


def test_the_tolerances_voltages_are_the_sum_of_their_responses():
    area = with_one_end_open(FAULTS[0])[0].area
    responses = area.tolerances.at_buses(np.arange(len(area.network.buses)))
    currents = np.random.default_rng(1).normal(size=(3, responses.shape[-1], 2)) @ [1, 1j]
    assert np.allclose(area.tolerances.voltages(currents), (responses @ currents[..., None])[..., 0])
    assert np.allclose(area.tolerances.positive_at_buses, responses[1])


def test_a_lone_line_that_is_filed_as_out_has_no_tolerances_and_is_still_located():
    actual = load_setup(Path(__file__).parents[2] / "config" / "one-line" / "config.yaml")
    lines = tuple(line.model_copy(update={"in_service": False}) for line in actual.grid.lines)
    filed = Grid.model_validate(actual.grid.model_dump() | {"sources": [], "lines": [e.model_dump() for e in lines]})
    scenario = fault_case(actual, Fault(0.3, "L1", "AG", 0.3, 5))
    idle = replace(
        actual,
        grid=actual.grid.model_copy(
            update={
                "sources": tuple(
                    source.model_copy(update={"emf_pu": 1.0, "emf_deg": 0.0}) for source in actual.grid.sources
                )
            }
        ),
    )
    events = stepped(replace(actual, grid=filed), Simulator(Metering(idle)).run(scenario).snapshots())[1]
    location = [event for event in events if event.type == "location"][-1]
    assert (location.line, location.fault_type) == ("L1", "AG")
    assert location.distance == pytest.approx(0.3, abs=0.02)


def test_a_radial_line_is_listed_when_its_saturated_ct_is_left_out():
    fault = Fault(0.3027, "16-19", "AB", 0.0354, 2.9)
    played = Played(six_stations(), fault_case(six_stations(), fault, clear_s=0.045), seed=694824353)
    assert (played.location.candidates[0].line, played.location.fault_type) == ("16-19", "AB")
    played.assert_safe()
