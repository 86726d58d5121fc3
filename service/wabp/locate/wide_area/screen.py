"""The screen: a quick fit of every element in an area, with wide errors, which picks the candidates for the full one.

Each sequence is fitted alone, so a candidate needs only the 2 x 2 products of its two ends' responses.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from wabp.common.arrays import Complexes, Floats
from wabp.common.pausing import spend
from wabp.events import LineFit
from wabp.locate.wide_area.problem import EstimationProblem
from wabp.locate.wide_area.tolerant_fit import TolerantFit, fitted_freely, ridge
from wabp.model.circuit import Element
from wabp.model.lines import LineCircuit


@dataclass(frozen=True)
class ScreenSettings:
    """What passes the screen."""

    margin_log_odds: float = 12.0  # an element that is so much less likely than the best is dropped
    runners_up: int = 8  # lines whose fits are reported, for the audit
    free_fit_log_odds: float = 25.0  # against end currents that no distance explains, as with an end open
    most_misfit: float = 2  # what is worse with these errors cannot fit with the stated ones
    first_log_odds: float = 0.5  # the margin in which the first screen's best candidate is taken


SETTINGS = ScreenSettings()
_COST_MS = 0.9
_DISTANCES = np.linspace(0, 1, 51)


@dataclass(frozen=True)
class ScreenedCandidate:
    """An element that has passed the screen, with first estimates of its distance and currents."""

    element: Element
    cost: float
    distance: float
    drawn: Complexes  # [sequence, end]
    switched: bool  # it fits as a break in the branch, and not as a fault
    share: float = 0.0  # its likelihood, as a share of the best one's


class Screen:
    """The screen's fit of every bus and branch.

    `whitener` is [sequence, point, point], and `known` is what the lines' asymmetry adds to the readings.
    """

    def __init__(self, problem: EstimationProblem, whitener: Complexes, known: Complexes | float = 0.0) -> None:
        self._area = area = problem.area
        network, points = area.network, problem.data.points
        white = (whitener @ (problem.data.sequences - known)[..., None])[..., 0]
        self.nothing = float((np.abs(white) ** 2).sum())
        at_bus = whitener @ area.at_bus[:, points]
        at_end = (whitener @ area.at_end[:, points].reshape(3, len(points), -1)).reshape(3, len(points), -1, 2)

        matched = (white[:, None, :] @ at_bus.conj())[:, 0]
        self._bus_currents = matched / ((np.abs(at_bus) ** 2).sum(1) + ridge(problem))
        self._bus_costs = self.nothing - (self._bus_currents * matched.conj()).real.sum(0)

        ends = at_end.transpose(0, 2, 1, 3)  # [sequence, branch, point, end]
        gram = ends.conj().swapaxes(2, 3) @ ends
        matched = (white[:, None, None, :] @ ends.conj())[:, :, 0]
        ports = np.array([circuit.admittance for circuit in network.circuits]).reshape(-1, 3, 2, 2)
        own, through = ports[:, :, 0, 0].T, ports[:, :, 1, 0].T
        is_line = np.array([element is not None and element.kind == "line" for element in area.branch_elements])
        turns = np.divide(-through, own, out=np.ones_like(own), where=(through != 0) & ~is_line)
        self._near: np.ndarray = np.append(1 - _DISTANCES, 1)  # the last column is a break in series
        self._far = np.append(_DISTANCES, -1) * turns[..., None]
        if area.uneven_lines:
            self._near = np.broadcast_to(self._near, self._far.shape).astype(np.complex128)
            for index, line in area.uneven_lines.items():
                self._near[:, index, :-1], self._far[:, index, :-1] = _transfers(line)
        projection = self._near.conj() * matched[..., :1] + self._far.conj() * matched[..., 1:]
        norm = np.abs(self._near) ** 2 * gram[..., 0, :1].real + np.abs(self._far) ** 2 * gram[..., 1, 1:].real
        norm += 2 * (self._near.conj() * (self._far * gram[..., 0, 1:])).real
        self._currents = projection / (norm + ridge(problem) * np.append(np.ones_like(_DISTANCES), 1e-3))
        self._costs: Floats = self.nothing - (self._currents * projection.conj()).real.sum(0)
        self._gram, self._matched = gram, matched
        self._free_currents = fitted_freely(gram, matched, problem)
        self._free_costs = self.nothing - (self._free_currents * matched.conj()).real.sum((0, 2))
        # A line that was out, or has lost its charging current, draws at its ends what no distance explains.
        abnormal = [e is not None and (area.is_out(e) or e in problem.free) for e in area.branch_elements]
        self._free_costs += np.where(abnormal, -1e-6, SETTINGS.free_fit_log_odds)
        self._others = set(problem.others)
        self._rows = int(problem.data.used.sum())
        # What is known to be faulted or cleared is no candidate, and so must not set the mark for those that are.
        eligible = np.array([each not in self._others for each in area.branch_elements], bool)
        self.best = min(
            costs.min(initial=np.inf) for costs in (self._costs[eligible], self._free_costs[eligible], self._bus_costs)
        )
        spend(_COST_MS)

    @property
    def could_fit(self) -> bool:
        """False if even these wide errors leave too much of the readings unexplained."""
        return bool(self.best < SETTINGS.most_misfit * self._rows + SETTINGS.free_fit_log_odds)

    def free_currents(self, element: Element) -> Complexes:
        if element.kind == "bus":
            return np.outer(self._bus_currents[:, self._area.network.bus_index[element.id]], [1, 0])
        return np.asarray(self._free_currents[:, self._area.network.branch_index[element.id]], np.complex128)

    def candidate_for(self, element: Element) -> ScreenedCandidate:
        """One line or bus as a candidate, with its currents fitted freely."""
        if element.kind == "bus":
            cost = self._bus_costs[self._area.network.bus_index[element.id]]
            return ScreenedCandidate(element, cost, 0.0, self.free_currents(element), False)
        index = self._area.network.branch_index[element.id]
        distance = _DISTANCES[self._costs[index, :-1].argmin()]
        return ScreenedCandidate(element, self._free_costs[index], distance, self._free_currents[:, index], False)

    def freed(self, screened: ScreenedCandidate) -> Complexes:
        """A branch's end currents, each fitted freely. What the readings cannot determine stays as it was screened."""
        index = self._area.network.branch_index[screened.element.id]
        gram, matched = self._gram[:, index], self._matched[:, index]
        left = matched[..., None] - gram @ screened.drawn[..., None]
        return np.asarray(screened.drawn + (np.linalg.pinv(gram, rcond=1e-4) @ left)[..., 0], np.complex128)

    def runners_up(self) -> list[LineFit]:
        """The lines that fit best, with their misfit under this screen's tolerant errors."""
        costs, elements = self._costs[:, :-1], self._area.branch_elements
        lines = [(index, e) for index in costs.min(-1).argsort() if (e := elements[index]) and e.kind == "line"]
        return [
            LineFit(
                line=line.id,
                distance=round(_DISTANCES[costs[index].argmin()], 2),
                misfit=round(costs[index].min() / self._rows, 2),
            )
            for index, line in lines[: SETTINGS.runners_up]
        ]

    def open_ended_candidates(self) -> list[ScreenedCandidate]:
        """The lines that fit if their two ends may draw anything."""
        costs = self._free_costs - SETTINGS.free_fit_log_odds
        limit = min(self.best + SETTINGS.margin_log_odds, SETTINGS.most_misfit * self._rows)
        return [
            ScreenedCandidate(element, costs[index], 0.5, self._free_currents[:, index], False)
            for index in costs.argsort()
            if costs[index] < limit
            and (element := self._area.branch_elements[index])
            and element.kind == "line"
            and element not in self._others
        ]

    def shortlist(self, margin: float = SETTINGS.margin_log_odds, free: bool = True) -> list[ScreenedCandidate]:
        """The candidates within that margin of the best, likeliest first."""
        area = self._area
        limit = self.best + margin * max(1.0, self.best / self._rows)
        shortlist = []
        for index in np.flatnonzero(self._bus_costs < limit):
            bus = Element("bus", area.network.buses[index])
            shortlist.append(ScreenedCandidate(bus, self._bus_costs[index], 0.0, self.free_currents(bus), False))
        for index in np.flatnonzero((self._costs.min(-1) < limit) | (self._free_costs < limit)):
            if (element := area.branch_elements[index]) is None:
                continue
            nearest = int(self._costs[index, :-1].argmin())
            if free and self._free_costs[index] < min(limit, self._costs[index].min()):
                cost, drawn = self._free_costs[index], self._free_currents[:, index]
                shortlist += [
                    ScreenedCandidate(element, cost, _DISTANCES[nearest], drawn, switched) for switched in (False, True)
                ]
                continue
            for column in (nearest, -1):
                if self._costs[index, column] < limit:
                    near = np.broadcast_to(self._near, self._far.shape)
                    shares = np.stack([near[:, index, column], self._far[:, index, column]], -1)
                    drawn = shares * self._currents[:, index, column, None]
                    shortlist.append(
                        ScreenedCandidate(element, self._costs[index, column], _DISTANCES[nearest], drawn, column < 0)
                    )
        scale = max(1.0, self.best / self._rows)
        shortlist = [
            replace(screened, share=float(np.exp((self.best - screened.cost) / scale))) for screened in shortlist
        ]
        return sorted(
            (screened for screened in shortlist if screened.element not in self._others),
            key=lambda screened: screened.cost,
        )


@lru_cache(maxsize=256)
def _transfers(line: LineCircuit) -> Complexes:
    """[end, sequence, distance]. The outer distances are on the line's side of any bank at an end."""
    return line.fault_transfer(np.clip(_DISTANCES, line.spans[0][0], line.spans[-1][1])).T


def unweighted(problem: EstimationProblem) -> Screen:
    """Every reading counts alike, in per unit, and the zero sequence not at all."""
    weights = problem.data.used * np.array([[0], [1e3], [1e3]])
    return Screen(problem, weights[..., None] * np.eye(len(problem.data.points), dtype=np.complex128))


def tolerant_fit(problem: EstimationProblem) -> TolerantFit:
    """On the voltages of the candidate that a first screen finds best."""
    first = TolerantFit(problem)
    for best in Screen(problem, first.whitener).shortlist(SETTINGS.first_log_odds)[:1]:
        return TolerantFit(problem, first.bus_voltages(best.element, best.drawn))
    return TolerantFit(problem, first.voltages)
