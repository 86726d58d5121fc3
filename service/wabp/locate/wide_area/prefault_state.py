"""The pre-fault state estimate, from the load that the devices see."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from wabp.common.arrays import Complexes, Floats, Mask
from wabp.common.pausing import spend
from wabp.grid.sequence import to_sequences
from wabp.locate.wide_area.algebra import unstacked
from wabp.locate.wide_area.measurement_model import MeasurementModel
from wabp.locate.wide_area.posterior import Gaussian, Measurements, Posterior, Unknowns
from wabp.model.asymmetry import Asymmetry
from wabp.model.circuit import Element


@dataclass(frozen=True)
class StateSettings:
    """The pre-fault state estimate."""

    emf_spread_pu: float = 0.3  # how far a source's voltage may lie from the others'
    max_load_misfit: float = 6.0  # beyond this the grid is not as the model has it
    load_unbalance_share: float = 0.005  # the rms of each part of a load's negative sequence, as a share of its current
    second_order_share: float = 0.1  # of a standing unbalance: what the first-order model of asymmetry leaves out
    open_share: float = 0.6  # of the current that its voltages would drive: no wrong constant explains less
    largest_break_pu: float = 30.0  # the rms of the current that an open line would have carried: more than any line's
    # Times the largest current: the rms flow of a line that may be open, which leaves it free.
    unsure_flow_factor: float = 10
    # Of its charging current: the unbalance of a line that is out, under balanced voltages.
    balanced_charging_share: float = 0.01
    wrong_line_share: float = 0.1  # of the largest current: what a line with wrong constants may draw beyond the model
    rival_outage_chi2: float = 12  # outages that fit within this of the best cannot be told from it
    outage_misfit: float = 1.5  # an outage explains the load if it leaves less


SETTINGS = StateSettings()
_COST_MS = 1.5  # of its measurements and unknowns, for each sequence
_FIXED_COST_MS = 3  # of the area's tolerances and the lines' asymmetry, which are worked out when first wanted
_SERIES = np.array([[1.0], [-1.0]]) * np.ones((3, 1, 1), np.complex128)


@dataclass(frozen=True)
class ExtraErrors:
    """What is added to the error model: bad channels, wrong constants and doubts about the topology."""

    gains: Floats | None = None  # [ratio, angle or step, point]: the rms error common to a point's three phases
    saturated: Mask | None = None  # [point, phase]: the CTs that saturate
    wrong_lines: tuple[str, ...] = ()  # whose constants may be far out
    unsure_lines: Mapping[str, tuple[int, ...]] = field(default_factory=dict)  # which may be open; the poles, if known
    unsure_buses: tuple[str, ...] = ()  # whose machines may be off
    branches_only: bool = False  # trust the branches alone, and nothing that is said to stand at a bus

    def widen(self, data: Measurements) -> None:
        if self.gains is not None:
            data.allow(data.gain_errors() * self.gains[:, data.points].ravel())

    def unknown_currents(self, area: MeasurementModel, through_pu: float, volts_pu: float) -> dict[Element, Complexes]:
        """What lines of unknown state or with an unmetered current may draw, at such currents and voltages."""
        free = {}
        for circuit in area.network.circuits:
            if (element := circuit.element) and element.kind == "line":
                shapes = [_SERIES * SETTINGS.unsure_flow_factor * through_pu] if element.id in self.unsure_lines else []
                if area.is_out(element) or shapes:  # it may be charged from either end
                    charging = np.abs(circuit.admittance.sum((1, 2)))[:, None, None]
                    unbalanced = 1.0 if shapes or volts_pu < 1 else SETTINGS.balanced_charging_share
                    shapes.append(
                        np.eye(2) * charging * volts_pu * np.array([unbalanced, 1, unbalanced])[:, None, None] + 0j
                    )
                if unmetered := circuit.unmetered:
                    shapes.append((unmetered.sigmas_pu(volts_pu)[:, None] * unmetered.transfer)[..., None])
                if shapes:
                    free[element] = np.concatenate(shapes, -1)
        return free

    def open_buses(
        self, data: Measurements, unknowns: Unknowns, volts_pu: float, by_sequence: Floats | float = 1.0
    ) -> None:
        """Lets any current enter where the model ends."""
        network = data.area.network
        buses = np.flatnonzero(
            network.open_buses | (self.branches_only & ~network.junctions) | np.isin(network.buses, self.unsure_buses)
        )
        if len(buses):
            amperes_pu = np.abs(data.phases[data.is_current]).max(initial=0)
            sigma = 3 * np.maximum(volts_pu / np.abs(network.impedance[:, buses, buses]), amperes_pu)
            unknowns.add_at_buses(data, buses, sigma * by_sequence)


class PrefaultState:
    """The pre-fault state estimate. The sources' EMFs are unknown, and the loads are as good as stated."""

    def __init__(
        self, area: MeasurementModel, chosen: Mask, phases: Complexes, noise: Floats, extra_errors: ExtraErrors
    ) -> None:
        # Standing unbalance says nothing of the load, so it is read only where an open pole must explain it.
        unbalanced = to_sequences(phases) * [1, 0, 1]
        balanced = not any(extra_errors.unsure_lines.values())
        data = Measurements(area, chosen, phases, np.repeat(noise[:, None], 3, 1), (1,) if balanced else (0, 1, 2))
        extra_errors.widen(data)
        network, tolerances = area.network, area.tolerances
        unbalance = np.abs(unbalanced[chosen & ~area.is_current]).max(initial=0) / 3
        by_sequence = np.array([[unbalance], [1], [unbalance]]) if balanced else np.ones((3, 1))
        unknowns = Unknowns()
        flat = np.exp(1j * np.array([network.model.shift_rad[bus] for bus in network.buses]))
        self.voltages: Complexes = np.array([0, 1, 0])[:, None] * flat
        if len(buses := tolerances.source_buses):
            spread = np.array([[unbalance], [SETTINGS.emf_spread_pu], [unbalance]])
            unknowns.add_at_buses(data, buses, spread * tolerances.source_admittance)
            driven = (
                network.impedance[:, :, buses] @ (tolerances.source_admittance * self.voltages[:, buses])[..., None]
            )
            together = 3 * driven * np.array([1, 1j])
            unknowns.add(area.meters[:, data.points] @ together, together)
        if len(buses := network.inverter_buses):
            unknowns.add_at_buses(data, buses, by_sequence * network.inverter_ratings_pu)
        extra_errors.open_buses(data, unknowns, 1.0, by_sequence / np.array([[3], [1], [3]]))
        flow_pu = float(np.abs(data.phases[data.is_current]).max(initial=1))
        free = {
            element: shape * by_sequence[..., None]
            for element, shape in extra_errors.unknown_currents(area, flow_pu, 1.0).items()
        }
        for name in extra_errors.wrong_lines:
            free.setdefault(
                Element("line", name), _SERIES * np.array([0, SETTINGS.wrong_line_share * flow_pu, 0])[:, None, None]
            )
        self._wrong = {
            Element("line", name) for name in extra_errors.wrong_lines if name not in extra_errors.unsure_lines
        }
        self._area, self._data = area, data
        spend(_FIXED_COST_MS + _COST_MS * data.used.any(-1).sum())
        for _ in range(2):  # the tolerances act in proportion to the voltages that are being estimated
            self._posterior = Posterior(data, self.voltages, unknowns if balanced else self._unbalanced(unknowns), free)
            self.voltages = self._posterior.voltages()
        self._measured, self._extra_errors, self._flow_pu = (chosen, phases, noise), extra_errors, flow_pu
        self.chi2 = self._posterior.chi2
        self.misfit = self.chi2 / max(len(data.vector), 1)

    def holds_for(self, area: MeasurementModel, chosen: Mask, phases: Complexes, extra_errors: ExtraErrors) -> bool:
        """Whether it was estimated from the same load, on the same model."""
        own_chosen, own_phases, _ = self._measured
        own, other = (replace(each, gains=None, saturated=None) for each in (self._extra_errors, extra_errors))
        return (
            (area, own) == (self._area, other)
            and self._extra_errors.gains is extra_errors.gains
            and np.array_equal(chosen, own_chosen)
            and np.array_equal(phases[chosen], own_phases[chosen])
        )

    @cached_property
    def asymmetry(self) -> Asymmetry:
        """Of the lines, as the standing zero and negative sequence show it."""
        area, (chosen, phases, noise), extra_errors = self._area, self._measured, self._extra_errors
        if any(extra_errors.unsure_lines.values()) or self.misfit > SETTINGS.max_load_misfit:
            return area.coupling.stated
        data = Measurements(area, chosen, phases, np.repeat(noise[:, None], 3, 1), (0, 2))
        unknowns = self._with_load_unbalance(Unknowns(), data)
        unbalance = SETTINGS.load_unbalance_share * np.array(
            [[1.0], [0], [1]]
        )  # what lies beyond the model may be earthed
        extra_errors.open_buses(data, unknowns, 1.0, unbalance)
        for element, shape in extra_errors.unknown_currents(area, self._flow_pu, 1.0).items():
            unknowns.add_currents(
                area.response(element)[:, data.points] @ shape,
                area.bus_response(element) @ shape,
                unbalance * np.ones(shape.shape[-1]),
            )
        coupling, voltages = area.coupling, self.voltages * [[0], [1], [0]]
        effects = data.stack(coupling.effects(voltages, data.points, coupling.stated.mean)[0])
        errors = data.stack(np.concatenate([coupling.charging_errors(voltages, data.points), *unknowns.readings], -1))
        diagonal = (SETTINGS.second_order_share * np.tile(np.abs(data.sequences[data.used]), 2)) ** 2
        return coupling.from_load(data.vector, data.covariance + errors @ errors.T + np.diag(diagonal), effects)

    def _with_load_unbalance(self, unknowns: Unknowns, data: Measurements) -> Unknowns:
        network = self._area.network
        drawn = self._area.tolerances.load_admittance * np.abs(self.voltages[1])
        np.add.at(drawn, network.inverter_buses, network.inverter_ratings_pu)
        unknowns = unknowns.copy()
        unknowns.add_at_buses(
            data, np.flatnonzero(drawn), np.outer([0, 0, SETTINGS.load_unbalance_share], drawn[drawn > 0])
        )
        return unknowns

    def _unbalanced(self, unknowns: Unknowns) -> Unknowns:
        """With all that makes standing unbalance, besides an open pole."""
        unknowns, coupling = self._with_load_unbalance(unknowns, self._data), self._area.coupling
        unknowns.add_asymmetry(
            *coupling.effects(self.voltages, self._data.points, coupling.stated.mean), coupling.stated
        )
        return unknowns

    def explained_by_ratios(self, sigma: float) -> Floats:
        """[point]: how much of chi2 a ratio error of this rms size, in that point alone, would explain."""
        data, posterior = self._data, self._posterior
        columns = posterior.whiten(data.stack(data.gain_errors()[..., : len(data.points)])) * sigma
        return np.asarray((posterior.white @ columns) ** 2 / (1 + (columns**2).sum(0)), np.float64)

    def ratio_errors(self) -> Floats:
        """[point]: the share of its reading that is wrong, if that point alone has a wrong ratio or polarity."""
        columns = self._posterior.whiten(self._data.stack(self._data.gain_errors()[..., : len(self._data.points)]))
        return np.asarray(self._posterior.white @ columns / (1e-9 + (columns**2).sum(0)), np.float64)

    def lines_that_may_be_out(self) -> list[str]:
        """The lines whose being open would alone explain a bad fit."""
        area, data, posterior = self._area, self._data, self._posterior
        lines = [index for index, element in enumerate(area.branch_elements) if element and element.kind == "line"]
        ends = area.at_end[:, data.points][:, :, lines] * np.array([0, 1, 0])[:, None, None, None]
        series = ends[..., 0] - ends[..., 1]
        pairs = np.stack([posterior.whiten(data.stack(series * turn)).T for turn in (1, 1j)], -1)
        matched = posterior.white @ pairs
        normal = pairs.swapaxes(1, 2) @ pairs + np.eye(2) / SETTINGS.largest_break_pu**2
        left = self.chi2 - (np.linalg.solve(normal, matched[..., None])[..., 0] * matched).sum(-1)
        explains = (left < left.min(initial=np.inf) + SETTINGS.rival_outage_chi2) & (
            left < SETTINGS.outage_misfit * len(data.vector)
        )
        return [area.network.branches[lines[index]].id for index in np.flatnonzero(explains)]

    def looks_open(self, line: Element) -> bool:
        """Whether a line of unknown state carries far less than the voltage across it would drive."""
        at_ends = unstacked(self._posterior.terminals(line).mean).reshape(3, 4)[1]
        driven = self._area.model.circuits[line.id].admittance[1, 0] @ at_ends[:2]
        return bool(abs(driven + at_ends[2]) < SETTINGS.open_share * abs(driven))

    def terminals(self, element: Element) -> Gaussian:
        """As Posterior.terminals, with the covariance widened where the load fits badly."""
        found = self._posterior.terminals(element)
        mean, covariance = found.mean, found.covariance * max(1.0, self.misfit)
        if element in self._wrong and not self._area.model.lines[element.id].unmetered:
            # What its wrong constants drew is no sign of a fault.
            kept = np.tile([1.0, 1, 0, 0], 6)
            mean, covariance = mean * kept, covariance * np.outer(kept, kept)
        return Gaussian(mean, covariance)
