"""Tells a fault at a line's end from one on that bus, where a line nearby may be out with too little load to show it.

Such an outage changes the infeed a little, and so can move a bus fault a short way onto one of the bus's lines.
"""

from dataclasses import dataclass

import numpy as np

from wabp.common.pausing import spend
from wabp.locate.wide_area.algebra import by_sequence
from wabp.locate.wide_area.assessment import AreaAssessment, FittedCandidate
from wabp.locate.wide_area.hypotheses import FaultFit, HypothesisFitter
from wabp.locate.wide_area.problem import EstimationProblem
from wabp.locate.wide_area.screen import ScreenedCandidate


@dataclass(frozen=True)
class HiddenOutageSettings:
    """Which outages are tried, and when one is borne out."""

    most_added_misfit: float = 1.0  # a bus that fits so much worse than the line needs an outage that load would show
    max_outages: int = 3  # each costs a fit. Lines in series screen alike, and only the fit tells them apart
    beyond_chance_chi2: float = 6.0  # odds of 20 to 1: the best of a few outages gains a little from the errors alone


SETTINGS = HiddenOutageSettings()
_AREA_COST_MS = 2


def may_be_bus_fault(assessment: AreaAssessment) -> bool:
    """Whether a bus of the named line fits nearly as well, and better once some other line is taken out."""
    problem, named = assessment.problem, assessment.named
    if not named or problem.area is not problem.area_before:
        return False
    rows, ends = len(problem.data.vector), problem.area.model.grid.line[named.element.id].buses
    buses = [each for each in assessment.candidates if each.element.kind == "bus" and each.element.id in ends]
    bus = min(buses, key=lambda each: each.misfit, default=None)
    if not (bus and bus.misfit < named.misfit + SETTINGS.most_added_misfit):
        return False
    limit_chi2 = min(named.misfit, bus.misfit) * rows + problem.state.chi2 - SETTINGS.beyond_chance_chi2
    return any(_chi2_without(line, problem, bus) < limit_chi2 for line in _likeliest_outages(problem, bus, named))


def _likeliest_outages(problem: EstimationProblem, bus: FittedCandidate, named: FittedCandidate) -> list[str]:
    """The unmetered lines in which a break would explain most of what the bus fault leaves."""
    area, data, drawn = problem.area, problem.data, bus.fit.drawn
    posterior = problem.near(bus.element, drawn, problem.bus_voltages(bus.element, drawn))
    known = {named.element.id, *(area.points[index].branch for index in data.points)}
    explained = {}
    for line in filter(None, area.branch_elements):
        if line.kind == "line" and not (line.id in known or line in problem.free or area.is_out(line)):
            ends = area.response(line)[:, data.points]
            series = by_sequence(ends[..., :1] - ends[..., 1:]).reshape(3, len(data.points), -1) * problem.current_pu
            columns = posterior.whiten(data.stack(np.concatenate([series, 1j * series], -1)))
            matched = posterior.white @ columns
            explained[line.id] = matched @ np.linalg.solve(columns.T @ columns + np.eye(len(matched)), matched)
    return sorted(explained, key=lambda name: -explained[name])[: SETTINGS.max_outages]


def _chi2_without(line: str, problem: EstimationProblem, bus: FittedCandidate) -> float:
    """Of the load and the bus fault together, with that line out."""
    area = problem.area.at(problem.area.model, problem.area.network.out.union(problem.area.model.grid.legs_of[line]))
    spend(_AREA_COST_MS)
    switched = EstimationProblem(
        area, problem.observation, problem.chosen, problem.extra_errors, problem.others, selection=problem.selection
    )
    found = HypothesisFitter(switched).examine(ScreenedCandidate(bus.element, 0.0, 0.0, bus.fit.drawn, False))
    fits_chi2 = [float(each.scan.chi2[each.best]) for each in found if isinstance(each, FaultFit)]
    return switched.state.chi2 + min(fits_chi2, default=np.inf)
