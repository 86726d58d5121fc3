"""The linear Gaussian estimate of the voltages and currents at one element's terminals.

The measurements are the network's response to currents drawn at the element's two ends, plus its response to every
tolerance, plus the instruments' errors. Solving that gives the phasors at those ends with their covariance, as if a
pair of imperfect PMUs stood there.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from wabp.common.arrays import Complexes, Floats, Indices, Mask
from wabp.common.pausing import spend
from wabp.grid.sequence import PHASES_FROM_SEQUENCES, SEQUENCES_FROM_PHASES, to_sequences
from wabp.locate.wide_area.algebra import Whitener, by_sequence, lower_sum, real_form, stacked, times_real
from wabp.locate.wide_area.measurement_model import MeasurementModel
from wabp.model.asymmetry import Asymmetry
from wabp.model.circuit import Element


@dataclass(frozen=True)
class FloorSettings:
    """The least error of any measurement."""

    # Of the largest reading of its kind: nothing is taken to be better, unless it is stated to be.
    floor_share: float = 1e-4
    floor_pu: float = 1e-5  # keeps a dead channel's weight finite


SETTINGS = FloorSettings()
_FIXED_COST_MS, _PRODUCT_COST_MS = 1.8, 5e-8  # of a posterior with its unknowns, and of each product in its covariance


class Measurements:
    """The measurement vector: some points' sequence components as real numbers, with their errors' covariance."""

    def __init__(
        self,
        area: MeasurementModel,
        chosen: Mask,
        phases: Complexes,
        variance: Floats,
        sequences: tuple[int, ...] = (0, 1, 2),
    ) -> None:
        """`variance` is [point, phase]: errors that are independent between channels, beyond those of their gains.

        Only the given sequences are used.
        """
        self.area = area
        self.points = np.flatnonzero(chosen)
        self.is_current = area.is_current[self.points]
        self.phases = phases[self.points]
        self.sequences: Complexes = to_sequences(self.phases).T
        self.standing = self.sequences  # what the channels read before the disturbance
        positive_only = area.positive_only[self.points]
        self.used: Mask = ~positive_only | (np.arange(3) == 1)[:, None]  # [sequence, point]
        self.used[[each for each in range(3) if each not in sequences]] = False
        self.vector = self.stack(self.sequences)

        squares = np.abs(self.phases) ** 2
        largest = [squares[self.is_current == kind].max(initial=0) for kind in (False, True)]
        share = np.minimum(SETTINGS.floor_share, area.gain_sigma[self.points])
        floor = share**2 * np.where(self.is_current, largest[1], largest[0]) + SETTINGS.floor_pu**2
        self.variance = variance[self.points] + squares * area.gain_sigma[self.points, None] ** 2 + floor[:, None]
        self.variance[positive_only] *= 3  # its three phases are one channel, and do not average out
        blocks = (SEQUENCES_FROM_PHASES * self.variance[:, None, :]) @ PHASES_FROM_SEQUENCES / 3
        used = np.tile(self.used.T, 2)  # [point, row of its block]
        rows = (np.tile(self.used, (2, 1)).cumsum() - 1).reshape(6, -1).T
        point, row, column = np.nonzero(used[:, :, None] & used[:, None, :])
        self.covariance = np.zeros((len(self.vector), len(self.vector)))
        self.covariance[rows[point, row], rows[point, column]] = real_form(blocks)[point, row, column] / 2
        self.tolerance_response = area.tolerances.response.take(self.points, 1)

    def stack(self, values: Complexes) -> Floats:
        """From [sequence, its point, ...] to the vector's rows."""
        return stacked(values[self.used])

    def stack_columns(self, parts: Sequence[Complexes]) -> Floats:
        """The same for several of [sequence, its point, column], side by side."""
        if not self.used.all():
            return self.stack(np.concatenate(parts, -1))
        columns, first = np.empty((2, *self.used.shape, sum(part.shape[-1] for part in parts))), 0
        for part in parts:
            own, first = slice(first, first + part.shape[-1]), first + part.shape[-1]
            columns[0, ..., own], columns[1, ..., own] = part.real, part.imag
        return columns.reshape(len(self.vector), -1)

    def allow(self, errors: Complexes) -> None:
        """Adds errors that many channels share: [sequence, its point, unknown], each of unit variance."""
        columns = self.stack(errors)
        self.covariance = self.covariance + columns @ columns.T

    def gain_errors(self) -> Complexes:
        """[sequence, its point, unknown]: the effect of a ratio error in each point, then of an angle error, and
        then of a ratio that steps when the fault begins, as that of a saturating transformer does."""
        alone, step = (each[:, :, None] * np.eye(len(self.points)) for each in (self.sequences, self.standing))
        return np.concatenate([alone, 1j * alone, step], -1)


@dataclass
class Unknowns:
    """Real unknowns of unit variance that act on the grid itself."""

    readings: list[Complexes] = field(default_factory=list)  # each [sequence, point of the readings, unknown]
    buses: list[Complexes] = field(default_factory=list)  # each [sequence, bus, unknown]
    known_readings: Complexes | None = None  # [sequence, point of the readings]: the effect of their means
    known_buses: Complexes | None = None  # [sequence, bus]
    # By index in `buses`: a real matrix that this part is still to be multiplied by. Few of its rows are ever needed.
    roots: dict[int, Floats] = field(default_factory=dict)

    def copy(self) -> "Unknowns":
        return replace(self, readings=list(self.readings), buses=list(self.buses), roots=dict(self.roots))

    def voltages(self, estimate: Floats | Complexes) -> Complexes:
        """[sequence, bus]: their effect. `estimate` is [unknown] or [sequence, unknown], and may go on beyond them."""
        voltages, first = 0.0 if self.known_buses is None else self.known_buses, 0
        for index, part in enumerate(self.buses):
            own, first = estimate[..., first : first + part.shape[-1]], first + part.shape[-1]
            own = own @ self.roots[index].T if index in self.roots else own
            voltages = voltages + (part @ own[..., None])[..., 0]
        return np.asarray(voltages, np.complex128)

    def at_buses(self, buses: Indices) -> list[Complexes]:
        """Each part's [sequence, one of these buses, unknown]."""
        rows = [part[:, buses] for part in self.buses]
        return [times_real(part, self.roots[i]) if i in self.roots else part for i, part in enumerate(rows)]

    def add(self, readings: Complexes, buses: Complexes) -> None:
        self.readings.append(readings)
        self.buses.append(buses)

    def add_asymmetry(self, readings: Complexes, buses: Complexes, asymmetry: Asymmetry) -> None:
        """From the effects of one unit of each of its numbers."""
        self.roots[len(self.buses)] = asymmetry.root
        self.add(times_real(readings, asymmetry.root), buses)
        self.known_readings, self.known_buses = readings @ asymmetry.mean, buses @ asymmetry.mean

    def add_currents(self, readings: Complexes, buses: Complexes, sigma: Complexes | Floats) -> None:
        """Currents of any angle, independent in each sequence. `sigma` is [sequence, current]."""
        for sequence in np.flatnonzero(np.abs(sigma).sum(1)):
            scale = (np.arange(3) == sequence)[:, None, None] * sigma[:, None, :]
            self.add(*(np.concatenate([part * scale, 1j * part * scale], -1) for part in (readings, buses)))

    def add_at_buses(self, data: Measurements, buses: np.ndarray, sigma: Complexes | Floats) -> None:
        area = data.area
        self.add_currents(area.at_bus[:, data.points][:, :, buses], -area.network.impedance[:, :, buses], sigma)


@dataclass(frozen=True)
class Gaussian:
    """A normal distribution of a real vector."""

    mean: Floats
    covariance: Floats


class Posterior:
    """The posterior of all unknowns, given the measurements, with its χ² and evidence.

    `free` gives the currents that some elements may draw, each as [sequence, end, unknown] for one standard deviation.
    `own` is an element whose tolerances are left out, because its hypotheses deal with them.
    """

    def __init__(
        self,
        data: Measurements,
        voltages: Complexes,
        unknowns: Unknowns,
        free: Mapping[Element, Complexes],
        own: Element | None = None,
    ) -> None:
        area = self._area = data.area
        self._currents = area.tolerances.currents(voltages)
        if own and own.kind != "bus":
            self._currents[:, area.tolerances.branch == area.network.branch_index[own.id]] = 0
        self._unknowns = unknowns = unknowns.copy()
        first = self._currents.shape[-1] + sum(part.shape[-1] for part in unknowns.readings)
        self._drawn: dict[Element, tuple[int, Complexes]] = {}
        for element, shape in free.items():
            apart = by_sequence(shape).reshape(3, 2, -1)
            drawn = np.concatenate([apart, 1j * apart], -1)
            self._drawn[element] = first, drawn
            first += drawn.shape[-1]
            unknowns.add(area.response(element)[:, data.points] @ drawn, area.bus_response(element) @ drawn)
        self.columns = data.stack_columns([data.tolerance_response * self._currents[:, None, :], *unknowns.readings])
        self.whiten = Whitener(lower_sum(data.covariance, self.columns))
        known = 0.0 if unknowns.known_readings is None else data.stack(unknowns.known_readings)
        self._known_buses = np.zeros_like(voltages) if unknowns.known_buses is None else unknowns.known_buses
        self.white = self.whiten(data.vector - known)
        self.chi2 = float(self.white @ self.white)
        self.cost = self.chi2 / 2 + self.whiten.half_log_det  # minus the log of the evidence
        self._estimate = self.columns.T @ self.whiten.weighted(self.white)
        spend(_FIXED_COST_MS + self.columns.size * len(self.columns) * _PRODUCT_COST_MS)

    def voltages(self) -> Complexes:
        """[sequence, bus]: the posterior mean."""
        count = self._currents.shape[-1]
        of_tolerances = self._area.tolerances.voltages(self._currents * self._estimate[:count])
        return of_tolerances + self._unknowns.voltages(self._estimate[count:])

    def terminals(self, element: Element) -> Gaussian:
        """Stacked [sequence, 4]: the voltages at its ends, and the currents drawn there beyond the model's."""
        rows = np.zeros((3, 4, len(self._estimate)), np.complex128)
        rows[:, :2] = self._voltage_rows(self._area.terminals(element))
        if element in self._drawn:
            first, drawn = self._drawn[element]
            rows[:, 2:, first : first + drawn.shape[-1]] = drawn
        outputs = stacked(rows.reshape(12, -1))
        explained = self.whiten(self.columns @ outputs.T)
        known = np.zeros((3, 4), np.complex128)
        known[:, :2] = self._known_buses[:, self._area.terminals(element)]
        mean = outputs @ self._estimate + stacked(known.ravel())
        return Gaussian(mean, outputs @ outputs.T - explained.T @ explained)

    def _voltage_rows(self, buses: np.ndarray) -> Complexes:
        tolerances = self._area.tolerances.at_buses(buses) * self._currents[:, None, :]
        return np.concatenate([tolerances, *self._unknowns.at_buses(buses)], -1)
