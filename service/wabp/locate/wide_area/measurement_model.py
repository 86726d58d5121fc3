"""The measurement model: the response of an area's metered points to a current drawn anywhere in it, in per unit."""

import itertools
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wabp.common.arrays import Complexes, Floats, Indices, Mask
from wabp.grid.sequence import to_phases
from wabp.locate.wide_area.tolerances import Tolerances
from wabp.locate.wide_area.untransposed import SequenceCoupling
from wabp.measure.metering import Metering
from wabp.model.circuit import Element
from wabp.model.dispatch import file_dispatch
from wabp.model.lines import LineCircuit
from wabp.model.model import Model
from wabp.model.network import Network
from wabp.model.per_unit import base_amperes


@dataclass(frozen=True)
class AreaSettings:
    """How much of the grid is modelled for one disturbance."""

    whole_grid_buses: int = 80  # a grid up to this size is quick enough to model whole
    max_area_buses: int = 200  # bounds the time to invert an area's matrix
    min_area_buses: int = 30  # keeps the area's open edge some lines away from the fault
    area_points: int = 60  # metered points in an area: enough to choose max_points from on any side
    max_points: int = 36  # further measurements add cost and little else
    nearest_factor: float = 4.0  # a weak bus can show a fault more than a strong one that is so many times nearer
    kept_areas: int = 8  # built ones that are kept: more than can be disturbed at once


SETTINGS = AreaSettings()


class MeasurementModel:
    """An area's network and the metered points in it. `rows` are those points' rows in the metering."""

    def __init__(self, metering: Metering, network: Network) -> None:
        self.metering = metering
        self.network = network
        self.model = network.model
        rows = [
            row
            for bus in network.buses
            for row in metering.points_at.get(bus, [])
            if (name := metering.points[row].branch) is None or name in network.branch_index
        ]
        self.rows: Indices = np.array(sorted(rows), np.intp)
        self.points = [metering.points[row] for row in self.rows]
        self.is_current: Mask = metering.is_current[self.rows]
        self.positive_only: Mask = metering.positive_only[self.rows]
        self.device_of: Indices = metering.device_of[self.rows]
        self.bus_of: Indices = np.array([network.bus_index[point.bus] for point in self.points], np.intp)

        meters = np.zeros((3, len(rows), len(network.buses)), np.complex128)
        through = np.zeros((len(rows), len(network.branches), 2))
        for index, point in enumerate(self.points):
            if point.branch is None:
                meters[:, index, self.bus_of[index]] = 1
            else:
                branch = network.branch_index[point.branch]
                end = network.branches[branch].buses.index(point.bus)
                meters[:, index, network.ends[branch]] = network.ports[:, branch, end]
                through[index, branch, end] = 1
                if network.induced:
                    meters[0, index] += network.induced.currents(branch, end)
        self.meters = meters  # [sequence, point, bus]: readings from bus voltages
        self.at_bus: Complexes = -meters @ network.impedance  # [sequence, point, bus]
        # A current drawn on the branch's side of a CT passes through that CT as well.
        self.at_end: Complexes = self.at_bus[:, :, network.ends] + through  # [sequence, point, branch, end]

    def at(self, model: Model, out: frozenset[str]) -> "MeasurementModel":
        """The same buses at any operating point of the same grid, with the branches in `out` open."""
        if out == self.network.out and model.is_operated_as(self.model):
            return self
        return MeasurementModel(self.metering, Network(model, self.network.buses, out))

    @cached_property
    def tolerances(self) -> Tolerances:
        return Tolerances(self.network, self.at_bus, self.at_end)

    @cached_property
    def coupling(self) -> SequenceCoupling:
        return SequenceCoupling(self.network, self.at_end)

    @cached_property
    def gain_sigma(self) -> Floats:
        """[point]: the rms vector error of a channel whose ratio and angle errors are spread evenly."""
        devices = self.metering.devices
        return np.array([self.model.errors.channel_sigma(devices[device]) for device in self.device_of])

    @cached_property
    def branch_elements(self) -> list[Element | None]:
        return [circuit.element for circuit in self.network.circuits]

    @cached_property
    def nominal_voltages(self) -> Complexes:
        """[sequence, bus]: with every source at its nominal voltage, and all in phase."""
        network, tolerances = self.network, self.tolerances
        voltages = np.zeros((3, len(network.buses)), np.complex128)
        voltages[1] = flat = np.exp(1j * np.array([self.model.shift_rad[bus] for bus in network.buses]))
        if not network.open_buses.any():
            driving = tolerances.source_admittance[1] * flat[tolerances.source_buses]
            voltages[1] = network.impedance[1][:, tolerances.source_buses] @ driving
        return voltages

    @property
    def nominal_readings(self) -> Complexes:
        """[point, phase]: what the devices read at those voltages."""
        return to_phases((self.meters @ self.nominal_voltages[..., None])[..., 0].T)

    def terminals(self, element: Element) -> Indices:
        """Its two buses. A bus counts as a branch from itself to itself."""
        if element.kind == "bus":
            return np.full(2, self.network.bus_index[element.id], np.intp)
        return np.asarray(self.network.ends[self.network.branch_index[element.id]], np.intp)

    def response(self, element: Element) -> Complexes:
        """[sequence, point, end]: the readings for unit current drawn at each of an element's terminals."""
        if element.kind == "bus":
            return self.at_bus[:, :, self.terminals(element)]
        return self.at_end[:, :, self.network.branch_index[element.id]]

    def bus_response(self, element: Element) -> Complexes:
        """[sequence, bus, end]: the bus voltages for the same."""
        return -self.network.impedance[:, :, self.terminals(element)]

    @cached_property
    def uneven_lines(self) -> dict[int, LineCircuit]:
        """By branch: those whose impedance is not in proportion to the distance."""
        lines = ((index, each) for index, each in enumerate(self.network.circuits) if isinstance(each, LineCircuit))
        return {index: line for index, line in lines if not line.is_uniform}

    def is_out(self, element: Element) -> bool:
        return element.kind != "bus" and not self.network.in_service[self.network.branch_index[element.id]]

    def nearest_points(
        self, bus: str, usable: Mask, through: Sequence[str] = (), most: int = SETTINGS.max_points
    ) -> Mask:
        """The usable points that are fitted, taken bus by bus outwards until there are enough.

        A long line's far end may be further away than all of those. So both ends are always taken of the lines at that
        bus, and of those in `through`.
        """
        if usable.sum() <= most:
            return usable
        grid = self.network.model.grid
        names = [*(branch.id for branch in grid.branches_at[bus]), *through]
        branches = [grid.branch[leg] for name in names for leg in grid.legs_of.get(name, [name])]
        ends = {(end, name) for branch in branches for end in branch.buses for name in (branch.id, None)}
        chosen = usable & [(point.bus, point.branch) in ends for point in self.points]
        left = len(self.network.buses)
        for near in self.network.model.outward_from(bus):
            if near in self.network.bus_index:
                chosen |= usable & (self.bus_of == self.network.bus_index[near])
                left -= 1
                if chosen.sum() >= most or not left:
                    break
        return np.asarray(chosen, bool)


class MeasurementModels:
    """Builds and keeps the measurement model of the area around any bus. Its cost does not grow with the grid."""

    def __init__(self, metering: Metering) -> None:
        self.metering = metering
        grid = metering.setup.grid
        self.model = Model.of(metering.setup)
        self.dispatch = file_dispatch(self.model)
        self.covers_all = len(grid.buses) <= SETTINGS.whole_grid_buses
        self.has_remote_areas = len(grid.buses) > SETTINGS.max_area_buses  # whose disturbances are independent
        amperes = np.array([base_amperes(grid.bus[point.bus].vn_kv) for point in metering.points])
        self.bases: Floats = np.where(metering.is_current, amperes, metering.nominal_volts)
        # A share of a cluster must model the same areas as one process would.
        stations = dict.fromkeys([*metering.points_at, *(bus for bus, _ in metering.setup.further_ends)])
        self._to_nearest_device = dict(self.model.distances_from(stations))
        self._made: dict[tuple[str | None, frozenset[str]], MeasurementModel] = {}
        self._switched: tuple[object, MeasurementModel] | None = None  # the last one asked for

    def set_model(self, model: Model) -> None:
        """Takes the same grid at another operating point."""
        self.model, self._made, self._switched = model, {}, None

    def around(self, bus: str, out: frozenset[str]) -> MeasurementModel:
        """With the branches in `out` open."""
        key = (None if self.covers_all else bus, out)
        area = self._made.pop(key, None) or MeasurementModel(
            self.metering, Network(self.model, self.buses_around(bus), out)
        )
        self._made[key] = area
        if len(self._made) > SETTINGS.kept_areas:
            del self._made[next(iter(self._made))]
        return area

    def switched(self, area: MeasurementModel, out: frozenset[str]) -> MeasurementModel:
        """The same area with other branches out."""
        if not self._switched or self._switched[0] != (area, out):
            self._switched = (area, out), area.at(self.model, out)
        return self._switched[1]

    def prepare(self, out: frozenset[str]) -> None:
        """Does at start-up what would otherwise be left for the first fault."""
        _ = self.model.shift_rad
        for point in self.metering.points[:1]:
            _ = self.around(point.bus, out).tolerances

    def buses_around(self, centre: str) -> list[str]:
        """The buses that are modelled for a disturbance at one."""
        grid = self.model.grid
        if self.covers_all:
            return list(grid.bus)
        # A long line's far end may be further away than the whole neighbourhood.
        buses = dict.fromkeys(bus for branch in grid.branches_at[centre] for bus in branch.buses)
        points = 0
        for count, bus in enumerate(self.model.outward_from(centre)):
            buses[bus] = None
            if count < SETTINGS.min_area_buses // 4:
                buses |= dict.fromkeys(far for branch in grid.branches_at[bus] for far in branch.buses)
            points += len(self.metering.points_at.get(bus, []))
            if len(buses) >= SETTINGS.max_area_buses or (
                points >= SETTINGS.area_points and len(buses) >= SETTINGS.min_area_buses
            ):
                break
        # Where devices are few, a fault far from this one may still show here most.
        for bus, distance in itertools.islice(self.model.distances_from([centre]), SETTINGS.max_area_buses):
            if (
                distance < SETTINGS.nearest_factor * self._to_nearest_device.get(bus, 0)
                and len(buses) < SETTINGS.max_area_buses
            ):
                buses |= dict.fromkeys(far for branch in grid.branches_at[bus] for far in branch.buses)
        return list(buses | dict.fromkeys(self._rest_of_circuits(buses)))

    def _rest_of_circuits(self, buses: Collection[str]) -> list[str]:
        """A teed circuit is modelled whole, and a coupled line with the one beside it."""
        grid = self.model.grid
        lines = [
            b.id
            for bus in buses
            for b in grid.branches_at[bus]
            if b.id in grid.line and all(end in buses for end in b.buses)
        ]
        lines += [name for line in lines for _, coupling in grid.couplings_of.get(line, ()) for name in coupling.lines]
        return [bus for line in lines for leg in grid.legs_of[line] for bus in grid.line[leg].buses]
