"""When no fault fits: the one further thing that, if it is wrong, lets one fit.

That is a channel, a branch that is open without anyone knowing, or a machine that is not running. Several may serve
equally well, and all of those are given up together, so that the choice between them cannot choose the line.
"""

from dataclasses import replace

import numpy as np

from wabp.locate.case import Case
from wabp.locate.screen import tolerant_covariance, whitener_of

_RIVAL_MARGIN = 8.0
_MAX_EXCUSES = 6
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
    along = at_end[..., :1] * (1 - _DISTANCES) + at_end[..., 1:] * _DISTANCES
    branches = [
        i
        for i, element in enumerate(view.branch_elements)
        if element and element.kind == "line" and element not in case.free
    ]
    buses = [
        bus for bus in np.unique(view.tolerances.source_buses) if network.buses[bus] not in case.allowance.unsure_buses
    ]
    channels = np.tile(np.eye(len(points)), (3, 1, 1))
    excuses = np.concatenate([channels, at_end[:, :, branches, 0] - at_end[:, :, branches, 1], at_bus[:, :, buses]], -1)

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
    costs = (np.abs(white) ** 2).sum() - (np.abs(by_excuse) ** 2).sum(0) - gained.sum(0).max(-1)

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
