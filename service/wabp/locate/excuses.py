"""When no fault fits: the one further thing that, if it is wrong, lets one fit.

That is a channel, a branch that is open without anyone knowing, or a machine that is not running. Several may serve
equally well, and all of those are given up together, so that the choice between them cannot choose the line.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from wabp.arrays import Complexes, Floats
from wabp.locate.case import Case
from wabp.locate.screen import tolerant_covariance, whitener_of

_RIVAL_MARGIN = 8.0
_MAX_EXCUSES = 6
_ANY_RATIO = 2.0  # the rms error of a reading, as a share of it: a reversed one is wrong by twice itself
_MAX_RATIOS = 2
_DEAD_SHARE = 0.05
_DISTANCES = np.linspace(0, 1, 21)


def without_dead_phases(case: Case) -> Case | None:
    """A phase that carried nothing was taken for an open pole, and may be a dead CT. None if there is no such phase."""
    unsure, amperes = case.allowance.unsure_lines, np.abs(case.observation.before)
    with_open_poles = np.array([bool(unsure.get(point.branch or "")) for point in case.view.points])
    dead = case.chosen & with_open_poles & (amperes.min(-1) < _DEAD_SHARE * amperes.max(-1))
    if dead.sum() != 1 or case.chosen.sum() < 3:
        return None
    line = case.view.points[int(dead.argmax())].branch
    others = {name: poles for name, poles in unsure.items() if name != line}
    return case.with_allowance(replace(case.allowance, unsure_lines=others), case.chosen & ~dead)


def excused(case: Case) -> Case | None:
    """None if there is nothing worth giving up."""
    view, points = case.view, case.data.points
    network = view.network
    if len(points) < 5:
        return None
    at_end, at_bus = view.at_end[:, points], view.at_bus[:, points]
    branches = [
        i
        for i, element in enumerate(view.branch_elements)
        if element and element.kind == "line" and element not in case.free
    ]
    buses = [
        bus for bus in np.unique(view.tolerances.source_buses) if network.buses[bus] not in case.allowance.unsure_buses
    ]
    excuses = np.concatenate(
        [_channels(case), at_end[:, :, branches, 0] - at_end[:, :, branches, 1], at_bus[:, :, buses]], -1
    )
    costs = _costs(case, excuses)
    best = np.flatnonzero(costs < costs.min() + _RIVAL_MARGIN * max(1.0, costs.min() / case.data.used.sum()))
    if len(best) > _MAX_EXCUSES:
        return None
    first_bus = len(points) + len(branches)
    chosen = case.chosen.copy()
    chosen[points[best[best < len(points)]]] = False
    lines = {network.branches[branches[i - len(points)]].id: () for i in best if len(points) <= i < first_bus}
    allowance = replace(
        case.allowance,
        unsure_lines={**case.allowance.unsure_lines, **lines},
        unsure_buses=(
            *case.allowance.unsure_buses,
            *(network.buses[buses[i - first_bus]] for i in best if i >= first_bus),
        ),
    )
    return case.with_allowance(allowance, chosen) if chosen.sum() >= 2 else None


def with_one_ratio_free(case: Case) -> Iterator[tuple[int, Case]]:
    """The likeliest currents to have a grossly wrong ratio or polarity, each with the case that allows it any."""
    points = case.data.points
    costs = _costs(case, _channels(case)) - case.state.explained_by_ratios(_ANY_RATIO) / 2
    ranked = [index for index in costs.argsort() if case.data.is_current[index]][:_MAX_RATIOS]
    for index in ranked:
        if costs[index] < costs.min() + _RIVAL_MARGIN:
            gains = np.zeros((3, len(case.view.points)))
            gains[0, points[index]] = _ANY_RATIO
            yield int(points[index]), case.with_allowance(replace(case.allowance, gains=gains))


def _channels(case: Case) -> Complexes:
    return np.tile(np.eye(len(case.data.points), dtype=np.complex128), (3, 1, 1))


def _costs(case: Case, excuses: Complexes) -> Floats:
    """What the best fault leaves unexplained with each of the excuses, which are [sequence, point, excuse]."""
    view, points = case.view, case.data.points
    at_end, at_bus = view.at_end[:, points], view.at_bus[:, points]
    along = at_end[..., :1] * (1 - _DISTANCES) + at_end[..., 1:] * _DISTANCES
    whitener = whitener_of(tolerant_covariance(case)[0])
    white = whitener @ case.data.sequences[..., None]
    faults, excuses = (
        whitener @ each for each in (np.concatenate([along.reshape(3, len(points), -1), at_bus], -1), excuses)
    )
    for columns in (faults, excuses):
        columns /= np.linalg.norm(columns, axis=1, keepdims=True) + 1e-6
    by_fault, by_excuse = (faults.conj() * white).sum(1), (excuses.conj() * white).sum(1)
    overlap = excuses.swapaxes(1, 2) @ faults.conj()  # [sequence, excuse, fault]
    gained = np.abs(by_fault[:, None] - overlap * by_excuse[..., None]) ** 2 / (1 + 1e-6 - np.abs(overlap) ** 2)
    left = (np.abs(white) ** 2).sum() - (np.abs(by_excuse) ** 2).sum(0) - gained.sum(0).max(-1)
    return np.asarray(left, np.float64)
