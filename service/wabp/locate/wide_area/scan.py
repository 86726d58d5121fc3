"""Fits a fault of one type at each distance along an element.

The fault's current is linear in the equations. That the fault is a resistance is not, so it enters as one further
equation, linearised at each distance: the fault absorbs no reactive power.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields

import numpy as np

from wabp.common.arrays import Complexes, Floats
from wabp.common.pausing import spend
from wabp.locate.wide_area.algebra import stacked, unstacked
from wabp.locate.wide_area.fault_types import ANY, KINDS, FaultKind
from wabp.locate.wide_area.terminals import CONSTANTS, PHASORS, TerminalEquations
from wabp.model.lines import LineCircuit


@dataclass(frozen=True)
class ScanSettings:
    """The search along an element. A cost is minus the log of the evidence."""

    coarse_points: int = 25  # close enough that no valley of the cost lies between two
    fine_points: int = 17  # added around the best, in each round
    likely_cost: int = 4  # above the least: the points within it hold nearly all of the probability
    resolved_cost: float = 1.5  # neighbours within this of the least resolve the peak
    widest_gap_share: float = 0.3  # of the likely stretch: a wider gap is filled, as the interval is read from it
    finest_share: float = 1e-6  # of the element: the resolution at which the search stops
    peak_sigmas: float = 5  # either side of a peak, that a fine grid spans
    least_span_share: float = 0.025  # of the last grid: a fine one is no narrower, as the parabola can mislead
    slide_share: float = 0.04  # of the element: how far a distance may slide when only the type is sought
    kind_cost: float = 8.0  # above the best: a less likely type is not fitted
    # Of a current, in sequences that its type does not draw: what asymmetry leaves there.
    other_type_variance_share: float = 4e-6


_COST_MS = 1.1  # of one scan, with its share of the terminal equations and of the search for types
SETTINGS = ScanSettings()


@dataclass(frozen=True)
class Scan:
    """One fault type's fit at each distance that was tried, in rising order."""

    distances: Floats
    cost: Floats  # minus the log of the evidence
    chi2: Floats
    current: Complexes  # [distance, sequence]
    current_sigma: Floats  # of its positive sequence
    voltage: Complexes
    unknowns: Floats

    def joined(self, other: "Scan") -> "Scan":
        _, order = np.unique(np.concatenate([self.distances, other.distances]), return_index=True)
        return Scan(*(np.concatenate([getattr(self, f.name), getattr(other, f.name)])[order] for f in fields(self)))


class Scanner:
    """Fits faults along one circuit, for one state of its breakers.

    `reactive_share` is the reactance that a fault may have, as an rms share of its resistance. `kinds` are the likely
    fault types, which are sought unless they are given.
    """

    def __init__(
        self,
        equations: TerminalEquations,
        near_distance: float | None,
        current_pu: float,
        reactive_share: float,
        kinds: Sequence[FaultKind] = (),
    ) -> None:
        self.equations = equations
        self._circuit = equations.terminals.circuit
        self._reactive_share = reactive_share
        self._current_pu = current_pu
        ends = equations.breakers.ends
        self._from_end = 1 - ends[0] if ends else None
        spans = self._circuit.spans
        low, high = (spans[0][0], spans[-1][1]) if near_distance is None else (near_distance, near_distance)
        self.kinds = kinds or self._plausible_kinds(
            np.linspace(low, high, 1 + round((high - low) / SETTINGS.slide_share / 1.5))
        )

    def along(self, kind: FaultKind, low: float, high: float, is_ruled_out: Callable[[float], bool]) -> Scan:
        """Fits on a coarse grid, then more finely until the peak is resolved or its χ² is ruled out."""
        if low == high:
            return self.at(kind, np.array([low]))
        scan = self.at(kind, np.linspace(low, high, SETTINGS.coarse_points))
        for attempt in range(6):
            best = int(scan.cost.argmin())
            around = slice(max(best - 1, 0), best + 2)
            middle = min(max(best, 1), len(scan.cost) - 2)
            three = slice(middle - 1, middle + 2)  # at an end too, where a valley may lie between the last two
            # No smooth valley is deeper between three points than they are apart in height.
            if is_ruled_out(float(2 * scan.chi2[best] - scan.chi2[three].max())):
                break
            likely = np.flatnonzero(scan.cost < scan.cost[best] + SETTINGS.likely_cost)
            flanks = slice(max(likely[0] - 1, 0), likely[-1] + 2)
            gaps = np.diff(scan.distances[flanks])
            if scan.cost[three].max() - scan.cost[best] < SETTINGS.resolved_cost:
                if gaps.max() < SETTINGS.widest_gap_share * gaps.sum():
                    break
                widest = flanks.start + int(gaps.argmax())
                scan = scan.joined(
                    self.at(
                        kind,
                        np.linspace(scan.distances[widest], scan.distances[widest + 1], SETTINGS.fine_points + 2)[1:-1],
                    )
                )
                continue
            if gaps.sum() < SETTINGS.finest_share:
                break
            (x0, x1, x2), (c0, c1, c2) = scan.distances[three], scan.cost[three]
            slope = (c1 - c0) / (x1 - x0)
            curvature = ((c2 - c1) / (x2 - x1) - slope) / (x2 - x0)
            left, right = scan.distances[around][[0, -1]]
            if curvature > 0 and attempt % 2 == 0:  # the parabola can mislead, so every other grid spans the gap
                peak = min(max((x0 + x1) / 2 - slope / (2 * curvature), left), right)
                half = max(SETTINGS.peak_sigmas / np.sqrt(2 * curvature), (right - left) * SETTINGS.least_span_share)
                left, right = max(peak - half, low), min(peak + half, high)
            scan = scan.joined(self.at(kind, np.linspace(left, right, SETTINGS.fine_points + 2)[1:-1]))
        return scan

    def at(self, kind: FaultKind, distances: Floats, resistive: bool = True, least_reactance_pu: float = 0.0) -> Scan:
        """Fits the fault current at these distances.

        With a least reactance, the fault is behind at least that much. If not `resistive`, it is any current.
        """
        spend(_COST_MS)
        equations = self.equations
        shares = self._circuit.fault_transfer(distances)
        design = self._design(shares, kind)
        size = design.shape[-1]
        prior = size / self._current_pu**2 / 4
        normal = design.swapaxes(1, 2) @ design + prior * np.eye(size)
        spread = np.linalg.inv(normal)
        solution = (spread @ (equations.residual @ design)[..., None])[..., 0]
        left_over = equations.residual - (design @ solution[..., None])[..., 0]
        chi2 = (left_over**2).sum(-1)
        current = unstacked(solution) @ kind.basis.T
        # The current's prior is as wide as the current itself, so that no size of fault is favoured.
        squared = (solution**2).sum(-1) + spread.trace(axis1=1, axis2=2)
        cost = (chi2 + np.linalg.slogdet(normal)[1] + size * (np.log(squared / size) + 1)) / 2

        unknowns = equations.unknowns(left_over)
        form = self._circuit.fault_voltage(distances, shares, self._from_end)
        by_constants = form.impedance[..., None] * self._circuit.impedance_sensitivity  # [distance, sequence, constant]
        by_current = form.by_fault_current + (by_constants @ unknowns[:, CONSTANTS, None])[..., 0]
        phasors = unstacked(unknowns[:, PHASORS]).reshape(len(distances), 3, -1)
        voltage = (form.by_phasors * phasors).sum(-1) + by_current * current
        if resistive:
            flowing = current.conj()
            power = (voltage * flowing).sum(-1)
            on_phasors = (form.by_phasors * flowing[..., None]).reshape(len(distances), -1)
            on_constants = ((current * flowing)[:, None, :] @ by_constants)[:, 0]
            on_unknowns = np.concatenate([on_phasors, 1j * on_phasors, on_constants], -1)
            plain, conjugate = (by_current * flowing) @ kind.basis, voltage @ kind.basis.conj()
            on_solution = np.concatenate([plain + conjugate, 1j * (plain - conjugate)], -1)
            on_solution += ((on_unknowns @ equations.gain.T)[:, None, :] @ design)[:, 0]
            slopes = np.array([on_unknowns.real, on_unknowns.imag]), np.array([on_solution.real, on_solution.imag])
            variance = np.maximum(((slopes[0] @ equations.covariance) * slopes[0]).sum(-1), 0)
            variance += ((spread @ slopes[1][..., None])[..., 0] * slopes[1]).sum(-1)
            second_order = on_constants[:, 0] * equations.covariance[CONSTANTS[0], CONSTANTS[0]]
            variance += (self._reactive_share * power.real) ** 2 + np.abs(second_order) ** 2 + 1e-9 * squared
            reactive = power.imag
            if isinstance(self._circuit, LineCircuit):
                crossed = np.abs(form.impedance[:, 1] / self._circuit.sections.series[1])
                coupled = (flowing @ self._circuit.series_coupling * current).sum(-1).imag * crossed
                reactive = reactive - equations.terminals.asymmetry.mean @ coupled
                variance[1] += ((equations.terminals.asymmetry.root.T @ coupled) ** 2).sum(0)
            if least_reactance_pu:
                reactive = np.minimum(reactive - least_reactance_pu * (np.abs(current) ** 2).sum(-1), 0)
            misfit = reactive**2 / variance[1] + np.minimum(power.real, 0) ** 2 / variance[0]
            chi2 = chi2 + misfit
            cost += misfit / 2 + (0 if least_reactance_pu else np.log(np.minimum(3 * variance[1] / squared, 1)) / 2)
        positive = kind.real_basis[[1, 4]]
        sigma = np.sqrt((positive @ spread * positive).sum((1, 2)))
        chi2 = equations.terminals.estimates.chi2_with(chi2)
        return Scan(distances, cost + equations.cost, chi2, current, sigma, voltage, unknowns)

    def _design(self, shares: Complexes, kind: FaultKind) -> Floats:
        drawn = (shares[..., None] * kind.basis[:, None, :]).reshape(len(shares), 6, -1)
        return self.equations.design_matrix @ stacked(np.concatenate([drawn, 1j * drawn], -1), 1)

    def _beside(self, distances: Floats) -> Floats:
        """A hundredth of the element on from each, or back where that would pass a series capacitor."""
        banks = self._circuit.banks if isinstance(self._circuit, LineCircuit) else ()
        passed = sum(bank.passed(distances + 0.01, 0) - bank.passed(distances, 0) for bank in banks)
        return np.asarray(distances + np.where(passed, -0.01, 0.01), np.float64)

    def _plausible_kinds(self, distances: Floats) -> list[FaultKind]:
        """The likely fault types, from the fault current alone, with each distance free to slide as far as the next."""
        shares = self._circuit.fault_transfer(np.concatenate([distances, self._beside(distances)]))
        designs = self._design(shares, ANY) @ ANY.real_basis.T
        here, further = designs[: len(distances)], designs[len(distances) :]
        residual = self.equations.residual
        prior = 1.5 / self._current_pu**2 * np.eye(6)
        current = np.linalg.solve(here.swapaxes(1, 2) @ here + prior, (residual @ here)[..., None])
        sliding = (further - here) @ current * (100 * SETTINGS.slide_share)
        slid = np.eye(12) - sliding * sliding.swapaxes(1, 2) / (1 + (sliding**2).sum(1, keepdims=True))
        loosened = slid @ here
        spread = np.linalg.inv(here.swapaxes(1, 2) @ loosened + prior)
        target = residual @ loosened
        current = (spread @ target[..., None])[..., 0]
        unexplained = (slid @ residual @ residual - (target * current).sum(-1)) / 2
        near = unexplained < 2 * max(unexplained.min(), 0) + 2 * SETTINGS.kind_cost  # rounding can make it negative
        current, squared = current[near], (current[near] ** 2).sum(-1) + 1e-12
        self._current_pu = max(self._current_pu, float(np.sqrt(squared.min())))
        covariances = spread[near, None] + squared[:, None, None, None] * (
            _PROJECTIONS + SETTINGS.other_type_variance_share * np.eye(6)
        )
        apart = (np.linalg.solve(covariances, current[:, None, :, None])[..., 0] * current[:, None]).sum(-1)
        costs = ((apart + np.linalg.slogdet(covariances)[1]) / 2 - _LOG_PRIORS).min(0)
        return [KINDS[index] for index in costs.argsort() if costs[index] < costs.min() + SETTINGS.kind_cost]


_PROJECTIONS = np.array([kind.real_basis @ kind.real_basis.T / kind.real_basis.shape[1] for kind in KINDS])
_LOG_PRIORS = np.log([kind.prior for kind in KINDS])
