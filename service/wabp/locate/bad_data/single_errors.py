"""Identifies one bad channel or topology error, for when no fault fits.

The error is a channel, a branch that is open unreported, or a machine that is not running. Several may fit equally
well. All of those are then left out together, so that the choice between them cannot choose the line.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from wabp.common.arrays import Complexes, Floats
from wabp.locate.wide_area.problem import EstimationProblem
from wabp.locate.wide_area.screen import tolerant_fit


@dataclass(frozen=True)
class SingleErrorSettings:
    """The search for one bad channel or topology error."""

    rival_log_odds: float = 8.0  # errors that fit within this of the best cannot be told from it
    max_rival_errors: int = 6  # with more given up, too little is left to locate by
    # The rms error of a reading, as a share of it: a reversed one is wrong by twice itself.
    any_ratio_share: float = 2.0
    max_ratios: int = 2  # currents that are tried, each with a full fit
    dead_share: float = 0.05  # of the largest phase, as for an open pole in the topology
    least_points_for_dead_phase: int = 3  # one is left out, and a fit needs two
    least_points: int = 5  # with fewer, any error would let any fault fit


SETTINGS = SingleErrorSettings()
_DISTANCES = np.linspace(0, 1, 21)


def without_dead_phases(problem: EstimationProblem) -> EstimationProblem | None:
    """Leaves out a current whose dead phase was taken for an open pole. None unless there is just one."""
    unsure, amperes = problem.extra_errors.unsure_lines, np.abs(problem.observation.prefault)
    with_open_poles = np.array([bool(unsure.get(point.branch or "")) for point in problem.area.points])
    dead = problem.chosen & with_open_poles & (amperes.min(-1) < SETTINGS.dead_share * amperes.max(-1))
    if dead.sum() != 1 or problem.chosen.sum() < SETTINGS.least_points_for_dead_phase:
        return None
    line = problem.area.points[int(dead.argmax())].branch
    others = {name: poles for name, poles in unsure.items() if name != line}
    return problem.with_extra_errors(replace(problem.extra_errors, unsure_lines=others), problem.chosen & ~dead)


def without_single_error(problem: EstimationProblem) -> EstimationProblem | None:
    """The problem without the likeliest single error and its rivals. None if they are too many."""
    area, points = problem.area, problem.data.points
    network = area.network
    if len(points) < SETTINGS.least_points:
        return None
    at_end, at_bus = area.at_end[:, points], area.at_bus[:, points]
    branches = [
        i
        for i, element in enumerate(area.branch_elements)
        if element and element.kind == "line" and element not in problem.free
    ]
    buses = [
        bus
        for bus in np.unique(area.tolerances.source_buses)
        if network.buses[bus] not in problem.extra_errors.unsure_buses
    ]
    errors = np.concatenate(
        [_channels(problem), at_end[:, :, branches, 0] - at_end[:, :, branches, 1], at_bus[:, :, buses]], -1
    )
    costs = _costs(problem, errors)
    best = np.flatnonzero(
        costs < costs.min() + SETTINGS.rival_log_odds * max(1.0, costs.min() / problem.data.used.sum())
    )
    if len(best) > SETTINGS.max_rival_errors:
        return None
    first_bus = len(points) + len(branches)
    chosen = problem.chosen.copy()
    chosen[points[best[best < len(points)]]] = False
    lines = {network.branches[branches[i - len(points)]].id: () for i in best if len(points) <= i < first_bus}
    extra_errors = replace(
        problem.extra_errors,
        unsure_lines={**problem.extra_errors.unsure_lines, **lines},
        unsure_buses=(
            *problem.extra_errors.unsure_buses,
            *(network.buses[buses[i - first_bus]] for i in best if i >= first_bus),
        ),
    )
    return problem.with_extra_errors(extra_errors, chosen) if chosen.sum() >= 2 else None


def with_one_ratio_free(problem: EstimationProblem) -> Iterator[tuple[int, EstimationProblem]]:
    """The likeliest currents to have a grossly wrong ratio or polarity, each with a problem that allows it any."""
    points = problem.data.points
    costs = _costs(problem, _channels(problem)) - problem.state.explained_by_ratios(SETTINGS.any_ratio_share) / 2
    ranked = [index for index in costs.argsort() if problem.data.is_current[index]][: SETTINGS.max_ratios]
    for index in ranked:
        if costs[index] < costs.min() + SETTINGS.rival_log_odds:
            gains = np.zeros((3, len(problem.area.points)))
            gains[0, points[index]] = SETTINGS.any_ratio_share
            yield int(points[index]), problem.with_extra_errors(replace(problem.extra_errors, gains=gains))


def _channels(problem: EstimationProblem) -> Complexes:
    return np.tile(np.eye(len(problem.data.points), dtype=np.complex128), (3, 1, 1))


def _costs(problem: EstimationProblem, errors: Complexes) -> Floats:
    """The residual of the best fault under each possible error. `errors` is their effect: [sequence, point, error]."""
    area, points = problem.area, problem.data.points
    at_end, at_bus = area.at_end[:, points], area.at_bus[:, points]
    along = at_end[..., :1] * (1 - _DISTANCES) + at_end[..., 1:] * _DISTANCES
    whitener = tolerant_fit(problem).whitener
    white = whitener @ problem.data.sequences[..., None]
    faults, errors = (
        whitener @ each for each in (np.concatenate([along.reshape(3, len(points), -1), at_bus], -1), errors)
    )
    for columns in (faults, errors):
        columns /= np.linalg.norm(columns, axis=1, keepdims=True) + 1e-6
    by_fault, by_error = (faults.conj() * white).sum(1), (errors.conj() * white).sum(1)
    overlap = errors.swapaxes(1, 2) @ faults.conj()  # [sequence, error, fault]
    gained = np.abs(by_fault[:, None] - overlap * by_error[..., None]) ** 2 / (1 + 1e-6 - np.abs(overlap) ** 2)
    left = (np.abs(white) ** 2).sum() - (np.abs(by_error) ** 2).sum(0) - gained.sum(0).max(-1)
    return np.asarray(left, np.float64)
