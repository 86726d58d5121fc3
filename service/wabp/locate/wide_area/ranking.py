"""From the evidence for each hypothesis to posterior probabilities, distances and intervals."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from wabp.common.arrays import Floats
from wabp.events import FaultType
from wabp.locate.wide_area.assessment import SETTINGS as LISTING
from wabp.locate.wide_area.assessment import AreaAssessment, FittedCandidate
from wabp.locate.wide_area.hypotheses import SETTINGS as HYPOTHESIS
from wabp.locate.wide_area.hypotheses import FaultFit, NoFault
from wabp.locate.wide_area.problem import EstimationProblem
from wabp.model.circuit import Element


@dataclass(frozen=True)
class RankingSettings:
    """From evidence to posterior probabilities."""

    beyond_reach_prior: float = 0.02  # of a fit that is too weak to count as a fault, against one within the reach
    unresolved_share: float = 0.5  # of a line: the width of an interval that hardly places the fault
    unresolved_probability: float = 0.1  # a likelier line with such an interval leaves its rivals listed
    remote_probability: float = 1e-6  # a less likely rival stays unlisted even so
    type_probability: float = 0.7  # a less likely type is not reported
    refuted_chi2: float = 30  # behind a hypothesis that fits: more than chance, or a few more unknowns, could give
    max_margin_chi2: float = 9999.0  # keeps the permissive's value finite


SETTINGS = RankingSettings()


class HypothesisWeights:
    """Each hypothesis's evidence times its prior.

    Where nothing fits, the errors are larger than stated, and every cost is divided by `error_scale`.
    """

    def __init__(self, found: Sequence[FaultFit | NoFault], rows: int) -> None:
        self.fits = [item for item in found if isinstance(item, FaultFit)]
        self.no_fault = [item for item in found if isinstance(item, NoFault)]
        peaks = [(f.scan.cost[f.best], f.scan.chi2[f.best]) for f in self.fits] + [
            (b.cost, b.chi2) for b in self.no_fault
        ]
        lowest = min(cost for cost, _ in peaks)
        self.chi2 = float(min(chi2 for _, chi2 in peaks))
        self.error_scale = error_scale = max(1.0, HYPOTHESIS.error_scale_factor * self.chi2 / rows)
        self.of_fits = [np.exp((lowest - fit.scan.cost) / error_scale) * fit.widths * fit.prior for fit in self.fits]
        self.of_no_faults = [float(np.exp((lowest - item.cost) / error_scale)) * item.prior for item in self.no_fault]

    def margin(self, rivals_chi2: Sequence[float]) -> float:
        """The χ² by which the best hypothesis beats these, divided by `error_scale`."""
        return min((min(rivals_chi2, default=np.inf) - self.chi2) / self.error_scale, SETTINGS.max_margin_chi2)


def rank(problem: EstimationProblem, found: Sequence[FaultFit | NoFault]) -> AreaAssessment:
    """Sums the hypotheses' weights by element and by fault type."""
    rows = len(problem.data.vector)
    weights = HypothesisWeights(found, rows)
    by_element: dict[Element, list[tuple[FaultFit, Floats]]] = defaultdict(list)
    by_type: dict[FaultType, float] = defaultdict(float)
    fault = beyond = 0.0
    for fit, weight in zip(weights.fits, weights.of_fits, strict=True):
        weight = weight * np.where(fit.in_reach, 1, SETTINGS.beyond_reach_prior) + 1e-300
        by_element[fit.element].append((fit, weight))
        by_type[fit.kind.name] += weight.sum()
        fault += weight[fit.in_reach].sum()
        beyond += weight[~fit.in_reach].sum()
    total = fault + beyond + 1e-300
    candidates = [_fitted_candidate(element, fits, total, rows) for element, fits in by_element.items()]
    candidates = sorted(_with_unresolved(candidates, problem), key=lambda candidate: -candidate.probability)

    fault_type = max(by_type, key=by_type.__getitem__, default=None)
    if fault_type and (by_type[fault_type] < SETTINGS.type_probability * total or not problem.data.used[2].any()):
        fault_type = None
    no_fault_weight = sum(weights.of_no_faults) + 1e-300
    lower_level: dict[Element, float] = defaultdict(float)
    for item, share in zip(weights.no_fault, weights.of_no_faults, strict=True):
        if item.what == "lower level" and item.element:
            lower_level[item.element] += share / (total + no_fault_weight)
    likeliest = int(np.argmax(weights.of_no_faults)) if weights.no_fault else None
    no_fault = None if likeliest is None else weights.no_fault[likeliest]
    own_weight = 0.0 if likeliest is None else weights.of_no_faults[likeliest]
    # A fault too weak to count says the same of the breakers, if it is fitted with them in that state.
    agreeing = sum(
        weight[~fit.in_reach].sum()
        for fit, weight in (by_element.get(no_fault.element, ()) if no_fault and no_fault.element else ())
        if no_fault and fit.breakers == no_fault.breakers
    )
    return AreaAssessment(
        problem=problem,
        candidates=tuple(candidates),
        fault_probability=float(fault / (total + no_fault_weight)),
        fault_type=fault_type,
        no_fault=no_fault,
        no_fault_probability=own_weight / (no_fault_weight + beyond),
        breakers_probability=(own_weight + agreeing) / (no_fault_weight + beyond),
        chi2=weights.chi2,
        is_first_refuted=bool(candidates) and _is_refuted(problem, candidates[0].misfit * rows, weights.chi2),
        lower_level=dict(lower_level),
        margin=weights.margin([item.chi2 for item in weights.no_fault if item.what != "lower level"]),
    )


def _is_refuted(problem: EstimationProblem, chi2: float, least_chi2: float) -> bool:
    """A line that a differential has selected needs no good fit."""
    return (
        problem.selection.circuit is None
        and problem.is_within_uncertainty(least_chi2)
        and not problem.is_within_uncertainty(chi2)
        and chi2 > least_chi2 + SETTINGS.refuted_chi2
    )


def _with_unresolved(candidates: list[FittedCandidate], problem: EstimationProblem) -> list[FittedCandidate]:
    """Keeps listed every line that fits, where the likeliest line's interval spans most of it."""
    if not any(
        each.probability > SETTINGS.unresolved_probability
        and each.interval[1] - each.interval[0] > SETTINGS.unresolved_share
        for each in candidates
    ):
        return candidates
    rows = len(problem.data.vector)
    shares = [
        max(each.probability, 2 * LISTING.listed_probability)
        if each.element.kind == "line"
        and each.probability > SETTINGS.remote_probability
        and problem.is_within_uncertainty(each.misfit * rows)
        else each.probability
        for each in candidates
    ]
    return [replace(each, probability=share / sum(shares)) for each, share in zip(candidates, shares, strict=True)]


def _fitted_candidate(
    element: Element, fits: list[tuple[FaultFit, Floats]], total: float, rows: int
) -> FittedCandidate:
    masses = [weight.sum() for _, weight in fits]
    best = fits[int(np.argmax(masses))][0]
    grid = np.unique(np.concatenate([fit.scan.distances for fit, _ in fits]))
    cumulative = np.zeros_like(grid)
    for fit, weight in fits:
        # A point's weight lies on both sides of it.
        distances = fit.scan.distances
        before = np.append(0, fit.half_gaps) / np.maximum(fit.widths, 1e-300)
        cumulative += np.interp(grid, distances, weight.cumsum() - weight * (1 - before))
    low, middle, high = np.interp([0.025, 0.5, 0.975], cumulative / max(cumulative[-1], 1e-300), grid).tolist()
    misfit = float(best.scan.chi2[best.best]) / rows
    probability, resistance_ohm = float(sum(masses) / total), best.resistance_ohm(middle)
    return FittedCandidate(
        element, probability, middle, interval=(low, high), misfit=misfit, resistance_ohm=resistance_ohm, fit=best
    )
