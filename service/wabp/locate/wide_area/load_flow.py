"""The load-flow fit: how well one state of switching explains the load that the devices see, and at what load level.

It is a state estimate with pseudo-measurements (Schweppe). All loads follow one level, each within its stated error.
The machines hold their voltage, and share the load roughly as in the grid file.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from wabp.common.arrays import Complexes, Floats, Mask
from wabp.locate.wide_area.algebra import Whitener, stacked
from wabp.locate.wide_area.measurement_model import MeasurementModel
from wabp.locate.wide_area.posterior import Measurements, Unknowns
from wabp.locate.wide_area.prefault_state import ExtraErrors
from wabp.model.dispatch import Dispatch
from wabp.model.uncertainty import usual_noise_pu


@dataclass(frozen=True)
class LoadFlowSettings:
    """How far the day's load flow may be from the grid file's. All errors are rms."""

    level_share: float = 0.3  # of the file's load: from night to peak
    generation_share: float = 0.5  # of the file's generation, common to all machines, so that it follows any load
    dispatch_share: float = 0.3  # of a machine's own output in the file
    least_dispatch_share: float = 0.1  # of its rating
    rating_factor: float = 0.3  # times its admittance: a machine's rating, as its reactance is about 0.3 per unit
    held_voltage_pu: float = 0.02  # of a machine's terminal voltage, about the file's
    loose_voltage_pu: float = 0.05  # the same for an equivalent, and where the file gives no load flow
    emf_pu: float = 3.0  # leaves each EMF free
    bad_channel_share: float = 1.0  # of its reading: the error of a channel that is wrongly wired
    noise_factor: float = 2.0  # times the usual noise, as one frame's is not measured
    converged_pu: float = 3e-3  # the last step of the voltages
    max_iterations: int = 8  # Newton's method needs four from a flat start
    opened_pu: float = 1e-3  # of the current through an open breaker: keeps the algebra regular


SETTINGS = LoadFlowSettings()


class LoadFlowFit:
    """The fit on one area as it is switched. `cost` is minus the log of the evidence for that switching.

    `phases` is one steady frame of the area's points, with a voltage among those `chosen`. `start` is an earlier fit
    on the same buses.
    """

    def __init__(
        self,
        area: MeasurementModel,
        chosen: Mask,
        phases: Complexes,
        errors: ExtraErrors,
        dispatch: Mapping[str, Dispatch],
        start: "LoadFlowFit | None" = None,
    ) -> None:
        noise = np.repeat((SETTINGS.noise_factor * usual_noise_pu(area.is_current))[:, None] ** 2, 3, 1)
        self._area, self._data = area, Measurements(area, chosen, phases, noise, (1,))
        self._sources = [part for part in area.network.grounded if part.is_source]
        self._set_pseudo_measurements(dispatch)
        self._fixed = self._fixed_unknowns(errors)
        self.voltages: Complexes = start.voltages if start else self._flat_start()
        given = start._outputs if start else {}
        at_sources = self.voltages[area.tolerances.source_buses]
        outputs = self._power_pu * np.exp(1j * np.angle(at_sources))
        outputs = np.array([given.get(part.id, output) for part, output in zip(self._sources, outputs, strict=True)])
        self.has_converged = False
        for _ in range(SETTINGS.max_iterations):
            estimate = self._solve(outputs)
            earlier, self.voltages, outputs = self.voltages, self._buses @ estimate, self._currents @ estimate
            if np.abs(self.voltages - earlier).max() < SETTINGS.converged_pu:
                self.has_converged = True
                break
        self._outputs: dict[str, complex] = dict(zip((part.id for part in self._sources), outputs, strict=True))

        pseudo = self._pseudo_count
        self.chi2 = float(self._whitened[pseudo:] @ self._whitened[pseudo:])
        self.misfit = self.chi2 / len(self._data.vector)
        self.cost = self.chi2 / 2 + self._whiten.half_log_det_from(pseudo)
        by_level = self._whiten(self._columns[:, -1])
        self.load_level = area.model.point.load_level + SETTINGS.level_share * float(estimate[-1])
        self.load_level_sigma = SETTINGS.level_share * float(np.sqrt(max(1 - float(by_level @ by_level), 0)))

    def costs_of_taking_out(self) -> dict[str, float]:
        """For each branch, source and shunt in service: by how much `cost` would rise without it, to first order.

        Its outage is a current drawn at its terminals that cancels its own.
        """
        network, at_end, points = self._area.network, self._area.at_end[1], self._data.points
        found: dict[str, float] = {}
        if len(branches := np.flatnonzero(network.in_service)):
            names = [network.branches[index].id for index in branches]
            readings = at_end[points][:, branches].swapaxes(0, 1)
            found |= self._without_passive(names, network.ends[branches], network.ports[1, branches], readings)
        if shunts := [part for part in network.grounded if not (part.is_source or part.is_load)]:
            ends = np.array([[network.bus_index[part.bus]] for part in shunts])
            ports = np.array([[[part.admittance[1]]] for part in shunts])
            readings = self._area.at_bus[1][points][:, ends].swapaxes(0, 1)
            found |= self._without_passive([part.id for part in shunts], ends, ports, readings)
        if count := len(self._sources):
            # A machine that is off holds neither its power nor its voltage.
            freed = np.eye(len(self._whitened))[:, : 2 * count].reshape(-1, 2, count).transpose(2, 0, 1)
            costs = self._costs_of_cancelling(freed, stacked(self._currents[:, None], 1), np.zeros((count, 2, 2)))
            found |= dict(zip((part.id for part in self._sources), costs.tolist(), strict=True))
        return found

    def cost_with_bad_channel(self) -> float:
        """The least `cost` if one point may have any ratio, polarity or angle."""
        data, pseudo = self._data, self._pseudo_count
        errors = data.stack(data.gain_errors()[..., : 2 * len(data.points)]) * SETTINGS.bad_channel_share
        white = self._whiten(np.concatenate([np.zeros((pseudo, errors.shape[1])), errors]))[pseudo:]
        pairs = white.reshape(len(white), 2, -1).transpose(2, 0, 1)
        normal, matched = pairs.swapaxes(1, 2) @ pairs + np.eye(2), self._whitened[pseudo:] @ pairs
        explained = (np.linalg.solve(normal, matched[..., None])[..., 0] * matched).sum(-1)
        return self.cost + float((np.linalg.slogdet(normal)[1] - explained).min()) / 2

    def _set_pseudo_measurements(self, dispatch: Mapping[str, Dispatch]) -> None:
        """Each source's power, and then each one's voltage."""
        model, rows = self._area.model, []
        for part in self._sources:
            rating_pu = SETTINGS.rating_factor * abs(part.admittance[1])
            if (stated := dispatch.get(part.id)) is None:
                rows.append((0.0, rating_pu, 1.0, SETTINGS.loose_voltage_pu))
                continue
            spread_pu = max(SETTINGS.dispatch_share * abs(stated.power_pu), SETTINGS.least_dispatch_share * rating_pu)
            held_pu = SETTINGS.loose_voltage_pu if model.has_lines(part.bus) else SETTINGS.held_voltage_pu
            rows.append((stated.power_pu, spread_pu, stated.voltage_pu, held_pu))
        self._power_pu, power_sigma, self._voltage_pu, voltage_sigma = np.array(rows).reshape(-1, 4).T
        self._pseudo_count = pseudo = 2 * len(rows)
        size = pseudo + len(self._data.vector)
        self._covariance = np.zeros((size, size))
        self._covariance[:pseudo, :pseudo] = np.diag(np.concatenate([power_sigma, voltage_sigma]) ** 2)
        self._covariance[: len(rows), : len(rows)] += SETTINGS.generation_share**2 * np.outer(*[self._power_pu] * 2)
        self._covariance[pseudo:, pseudo:] = self._data.covariance

    def _fixed_unknowns(self, errors: ExtraErrors) -> tuple[Complexes, Complexes]:
        """[point or bus, unknown]: the sources' EMFs first, then all else that does not hang on the voltages."""
        area, data, unknowns = self._area, self._data, Unknowns()
        positive = np.array([[0.0], [1], [0]])
        emfs = SETTINGS.emf_pu * area.tolerances.source_admittance * positive
        unknowns.add_at_buses(data, area.tolerances.source_buses, -emfs)
        unknowns.add_at_buses(data, area.network.inverter_buses, positive * area.network.inverter_ratings_pu)
        errors.open_buses(data, unknowns, 1.0, positive)
        flow_pu = float(np.abs(data.phases[data.is_current]).max(initial=1))
        for element, shape in errors.unknown_currents(area, flow_pu, 1.0).items():
            effects = area.response(element)[:, data.points] @ shape, area.bus_response(element) @ shape
            unknowns.add_currents(*effects, positive * np.ones(shape.shape[-1]))
        readings, buses = (np.concatenate(parts, -1)[1] for parts in (unknowns.readings, unknowns.buses))
        return readings, buses

    def _flat_start(self) -> Complexes:
        area, data = self._area, self._data
        flat = np.exp(1j * np.array([area.model.shift_rad[bus] for bus in area.network.buses]))
        turn = (data.sequences[1] * flat[area.bus_of[data.points]].conj())[~data.is_current].sum()
        return np.asarray(flat * np.exp(1j * np.angle(turn)), np.complex128)

    def _solve(self, outputs: Complexes) -> Floats:
        """One step of Newton's method, from `voltages` and the sources' currents. The last unknown is the level."""
        area, data, tolerances, count = self._area, self._data, self._area.tolerances, len(self._sources)
        drawn = tolerances.currents(np.tile(self.voltages, (3, 1)))[1]
        kept = (drawn != 0) & ~tolerances.of_source  # a source's EMF is free, whatever its impedance
        loads = tolerances.loads * self.voltages * SETTINGS.level_share / area.model.point.load_level
        readings = np.column_stack(
            [self._fixed[0], (data.tolerance_response[1] * drawn)[:, kept], area.at_bus[1][data.points] @ loads]
        )
        self._buses: Complexes = np.column_stack(
            [self._fixed[1], (tolerances.positive_at_buses * drawn)[:, kept], -area.network.impedance[1] @ loads]
        )
        admittance = tolerances.source_admittance[1, :, None]
        self._currents: Complexes = -admittance * self._buses[tolerances.source_buses]  # [source, unknown]
        self._currents[:, : 2 * count] += SETTINGS.emf_pu * admittance * np.hstack([np.eye(count), 1j * np.eye(count)])

        self._linearised_on = terminal, _ = self.voltages[tolerances.source_buses], outputs
        pseudo = self._pseudo_rows(self._buses[tolerances.source_buses], self._currents)
        self._columns = np.concatenate([pseudo, stacked(readings)])
        self._whiten = Whitener(self._covariance + self._columns @ self._columns.T)
        power_pu = self._power_pu * area.model.point.load_level + (terminal * outputs.conj()).real
        self._whitened = self._whiten(np.concatenate([power_pu, self._voltage_pu, data.vector]))
        return np.asarray(self._columns.T @ self._whiten.weighted(self._whitened), np.float64)

    def _pseudo_rows(self, voltages: Complexes, currents: Complexes) -> Floats:
        """The sources' powers and voltage magnitudes, linear in their terminal phasors: [..., source, unknown]."""
        voltage, current = (each[:, None] for each in self._linearised_on)
        power = (voltages * current.conj() + currents * voltage.conj()).real
        return np.concatenate([power, (voltages * np.exp(-1j * np.angle(voltage))).real], -2)

    def _without_passive(
        self, names: Sequence[str], ends: np.ndarray, ports: Complexes, readings: Complexes
    ) -> dict[str, float]:
        """`readings` is [element, point, end], for unit current drawn at the element's ends."""
        impedance, tolerances = self._area.network.impedance[1], self._area.tolerances

        def at_any_angle(values: Complexes) -> Complexes:
            return np.concatenate([values, 1j * values], -1)

        at_sources = at_any_angle(-impedance[tolerances.source_buses][:, ends].swapaxes(0, 1))
        pseudo = self._pseudo_rows(at_sources, -tolerances.source_admittance[1, :, None] * at_sources)
        effects = np.concatenate([pseudo, stacked(at_any_angle(readings), 1)], 1)
        own = at_any_angle(np.eye(ends.shape[1]) - ports @ impedance[ends[:, :, None], ends[:, None, :]])
        costs = self._costs_of_cancelling(effects, stacked(ports @ self._buses[ends], 1), stacked(own, 1))
        return dict(zip(names, costs.tolist(), strict=True))

    def _costs_of_cancelling(self, effects: Floats, currents: Floats, own: Floats) -> Floats:
        """[element]: the rise of `cost` if a few further unknowns must take whatever values bring its currents to zero.

        `effects` is [element, row, further unknown]. `currents` is [element, current, unknown], and `own` is the same
        for the further unknowns. The evidence is that for free unknowns, times the density of zero current given the
        measurements, over that density given the pseudo-measurements alone.
        """
        pseudo, count = self._pseudo_count, len(effects)

        def whitened(values: Floats) -> Floats:
            flat = values.swapaxes(0, 1).reshape(len(self._whitened), -1)
            return self._whiten(flat).reshape(len(self._whitened), count, -1).swapaxes(0, 1)

        effects, shared = whitened(effects), whitened(self._columns @ currents.swapaxes(1, 2)).swapaxes(1, 2)
        spread = currents @ currents.swapaxes(1, 2) - shared @ shared.swapaxes(1, 2)
        values, axes = np.linalg.eigh(spread)
        values = np.maximum(values, 0) + SETTINGS.opened_pu**2
        weigh = axes.swapaxes(1, 2) / np.sqrt(values)[..., None]
        design = np.concatenate([effects[:, pseudo:], weigh @ (own - shared @ effects)], 1)
        measured = np.tile(self._whitened[pseudo:, None], (count, 1, 1))
        target = np.concatenate([measured, -weigh @ (shared @ self._whitened)[..., None]], 1)
        orthogonal, triangle = np.linalg.qr(design)
        left = (target**2).sum((1, 2)) - ((orthogonal.swapaxes(1, 2) @ target) ** 2).sum((1, 2))
        volume = np.log(np.abs(triangle.diagonal(axis1=1, axis2=2)) + 1e-300).sum(1) + np.log(values).sum(1) / 2
        jacobian = np.linalg.slogdet(own - shared[..., :pseudo] @ effects[:, :pseudo])[1]
        return np.asarray((left - self.chi2) / 2 + volume - jacobian, np.float64)
