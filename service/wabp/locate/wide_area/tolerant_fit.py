"""A quick fit with wide errors, in which each sequence stands alone. It serves the screen, and starts the full fit."""

from dataclasses import dataclass

import numpy as np

from wabp.common.arrays import Complexes
from wabp.common.pausing import spend
from wabp.locate.wide_area.problem import EstimationProblem, about
from wabp.model.circuit import Element


@dataclass(frozen=True)
class TolerantSettings:
    """Its errors, which are wide so that the screen drops no true candidate."""

    gain_error_share: float = 0.01  # added to each channel's, for what this fit leaves out
    tolerance_factor: float = 1.5  # on the tolerances, which act on a first estimate of the voltages
    first_error_share: float = 0.03  # of each reading, in that first estimate, which has no tolerances
    first_floor_share: float = 0.003  # of the largest reading, likewise
    ridge_share: float = 1e-5  # of the prior precision of a current: keeps an unseen element's fit finite


SETTINGS = TolerantSettings()
_COST_MS = 3.0  # with its share of the problem


class TolerantFit:
    """The errors of a problem's readings, as `covariance` and `whitener`, both [sequence, point, point].

    Tolerances and asymmetry act on `voltages`. Without those it is a first estimate, with wider errors in their place.
    """

    def __init__(self, problem: EstimationProblem, voltages: Complexes | None = None) -> None:
        self.problem = problem
        data, area = problem.data, problem.area
        self.voltages = np.zeros_like(problem.state.voltages) if voltages is None else voltages
        self._unknowns = unknowns = problem.unknowns(self.voltages)
        for element, shape in problem.free.items():
            unknowns.add(area.response(element)[:, data.points] @ shape, area.bus_response(element) @ shape)
        self._currents = SETTINGS.tolerance_factor * area.tolerances.currents(self.voltages)
        columns = [*unknowns.readings, problem.shared_errors]
        power = (np.abs(data.phases) ** 2).mean(-1)
        variance = data.variance.mean(-1) + SETTINGS.gain_error_share**2 * power
        if problem.extra_errors.gains is not None:
            ratio, angle, step = problem.extra_errors.gains[:, data.points] ** 2
            variance = variance + (ratio + angle) * np.abs(data.sequences) ** 2 + step * np.abs(data.standing) ** 2
        if voltages is None:
            largest = np.where(data.is_current, problem.current_pu, problem.voltage_pu)
            variance = variance + SETTINGS.first_error_share**2 * power + (SETTINGS.first_floor_share * largest) ** 2
        else:
            columns.append(data.tolerance_response * self._currents[:, None, :])
        self._columns = np.concatenate(columns, -1)
        self.covariance: Complexes = self._columns @ self._columns.conj().swapaxes(1, 2)
        self.covariance += np.where(data.used, variance, 1e12)[..., None] * np.eye(len(power))
        padded = self.covariance * (1 + 1e-12 * np.eye(len(power)))
        self.whitener: Complexes = np.asarray(np.linalg.inv(np.linalg.cholesky(padded)), np.complex128)
        self.known = 0.0 if unknowns.known_readings is None else unknowns.known_readings  # the errors' mean
        self._white = self.whitener @ (data.sequences - self.known)[..., None]
        spend(_COST_MS)

    def free_currents(self, element: Element) -> Complexes:
        """[sequence, end]: what an element draws, with each end's current fitted freely."""
        ends = self._response(element)[..., : 1 if element.kind == "bus" else 2]
        adjoint = ends.conj().swapaxes(1, 2)
        drawn = np.zeros((3, 2), np.complex128)
        drawn[:, : ends.shape[-1]] = fitted_freely(adjoint @ ends, (adjoint @ self._white)[..., 0], self.problem)
        return drawn

    def bus_voltages(self, element: Element, drawn: Complexes) -> Complexes:
        """As the problem's own, within a few percent and ten times as quickly."""
        area, shape = self.problem.area, about(drawn) * np.sqrt(2)  # a complex unknown here, and two real ones there
        design = self._response(element) @ shape
        adjoint = design.conj().swapaxes(1, 2)
        solution = np.linalg.solve(adjoint @ design + np.eye(shape.shape[-1]), adjoint @ self._white)
        left_over = (self._white - design @ solution).conj().swapaxes(1, 2)
        estimate = (left_over @ self.whitener @ self._columns)[:, 0].conj()
        voltages = (area.bus_response(element) @ shape @ solution)[..., 0] + self._unknowns.voltages(estimate)
        if self.voltages.any():
            first = estimate.shape[-1] - self._currents.shape[-1]  # there may be none
            voltages += area.tolerances.voltages(self._currents * estimate[:, first:])
        return np.asarray(voltages, np.complex128)

    def _response(self, element: Element) -> Complexes:
        return self.whitener @ self.problem.area.response(element)[:, self.problem.data.points]


def ridge(problem: EstimationProblem) -> float:
    return SETTINGS.ridge_share / problem.current_pu**2


def fitted_freely(gram: Complexes, matched: Complexes, problem: EstimationProblem) -> Complexes:
    """[..., end]: the solution of the normal equations, with none of any current that the readings do not show."""
    loading = 1e-6 * gram.trace(axis1=-2, axis2=-1).real[..., None, None] + ridge(problem) * 1e-3
    loosely = gram + np.eye(gram.shape[-1]) * loading
    return np.asarray(np.linalg.solve(loosely, matched[..., None])[..., 0], np.complex128)
