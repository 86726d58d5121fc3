"""The model: every circuit and source in per unit, with the settings and the error model that go with them."""

import heapq
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from types import MappingProxyType

import numpy as np

from wabp.config import Protection, Setup
from wabp.config.waves import WaveSettings
from wabp.grid.schema import Grid, Line, Load, Shunt, Source, Transformer
from wabp.model.circuit import Busbar, Circuit, Element
from wabp.model.conditions import EstimatorCase, OperatingPoint
from wabp.model.lines import LineCircuit, line_circuit
from wabp.model.lumped import lumped_circuits
from wabp.model.protected_circuit import ProtectedCircuit
from wabp.model.sources import BusAdmittance, bus_admittance
from wabp.model.switchgear import Switchgear
from wabp.model.uncertainty import ErrorModel

_SHARED_TABLES = ["lines", "circuits", "switchgear", "shift_rad", "undescribed"]
_SHARED_TABLES += ["_protected", "_lumped", "_neighbours", "_parts_in_file", "_out_in_file"]


class _ByBus(dict[str, Sequence[BusAdmittance]]):
    """Works out a bus's entry when it is first read, so that a new operating point is cheap on a large grid."""

    def __init__(self, work_out: Callable[[str], Sequence[BusAdmittance]]) -> None:
        self._work_out = work_out

    def __missing__(self, bus: str) -> Sequence[BusAdmittance]:
        return self.setdefault(bus, self._work_out(bus))


@dataclass(frozen=True, eq=False)
class Model:
    """The grid at one operating point. A change of grid, settings or operating point makes a new one.

    Each table is worked out when it is first read.
    """

    grid: Grid
    protection: Protection
    errors: ErrorModel
    waves: WaveSettings
    line_protection: Mapping[str, Protection] = field(default_factory=dict)  # where it differs from `protection`
    case: EstimatorCase | None = None
    point: OperatingPoint = field(default_factory=OperatingPoint)

    @classmethod
    def of(cls, setup: Setup) -> "Model":
        config = setup.config
        return cls(
            setup.grid, config.protection, ErrorModel(config.uncertainty_percent), config.waves, setup.line_protection
        )

    def at(self, case: EstimatorCase | None, point: OperatingPoint) -> "Model":
        """The same grid at another operating point. It shares every table that does not hang on that."""
        model = replace(self, case=case, point=point)
        model.__dict__.update({name: getattr(self, name) for name in _SHARED_TABLES})
        return model

    def in_service(self, name: str) -> bool:
        """Of a branch, source or shunt. The topology processor may know better of a branch."""
        stated = self.case.in_service.get(name) if self.case else None
        return self.point.in_service.get(name, name not in self._out_in_file if stated is None else stated)

    def is_operated_as(self, other: "Model") -> bool:
        """Whether another model of the same grid has the same load and switching, however that is stated."""
        own, others = self.point, other.point
        if (self.case, own.load_level, own.doubted) != (other.case, others.load_level, others.doubted):
            return False
        return all(self.in_service(name) == other.in_service(name) for name in [*own.in_service, *others.in_service])

    @property
    def branches_out(self) -> frozenset[str]:
        names = self._out_in_file.union(self.point.in_service, self.case.in_service if self.case else ())
        return frozenset(name for name in names if name in self.grid.branch and not self.in_service(name))

    def switched_at(self, bus: str) -> list[Source | Shunt]:
        """The sources and shunts at a bus, in service or not."""
        return [part for part in self._parts_at(bus) if not isinstance(part, Load)]

    def has_lines(self, bus: str) -> bool:
        """A source at such a bus is taken for an equivalent of a system, as a machine has a step-up transformer."""
        return any(isinstance(branch, Line) for branch in self.grid.branches_at[bus])

    @cached_property
    def lines(self) -> Mapping[str, LineCircuit]:
        return MappingProxyType({line.id: line_circuit(line, self.grid, self.errors) for line in self.grid.lines})

    @cached_property
    def circuits(self) -> Mapping[str, Circuit]:
        """Of every branch, in service or not."""
        return MappingProxyType({**self.lines, **{name: forms[0] for name, forms in self._lumped.items()}})

    @cached_property
    def at_bus(self) -> Mapping[str, Sequence[BusAdmittance]]:
        """The sources, loads and shunts in service."""
        return _ByBus(self._admittances_at)

    def _admittances_at(self, bus: str) -> Sequence[BusAdmittance]:
        vn_kv, point = self.grid.bus[bus].vn_kv, self.point
        return tuple(
            bus_admittance(part, vn_kv, self.errors, point.load_level, part.id in point.doubted)
            for part in self._parts_at(bus)
            if self.in_service(part.id)
        )

    def _parts_at(self, bus: str) -> list[Source | Load | Shunt]:
        """The case gives a bus's load and its shunts as one of each."""
        parts = self._parts_in_file.get(bus, [])
        if self.case and (load := self.case.loads.get(bus)):
            parts = [part for part in parts if not isinstance(part, Load)]
            parts += [Load(id=f"the load at bus {bus}", bus=bus, p_mw=load[0], q_mvar=load[1])]
        if self.case and (mvar := self.case.shunts_mvar.get(bus)) is not None:
            parts = [part for part in parts if not isinstance(part, Shunt)]
            parts += [Shunt(id=f"the shunts at bus {bus}", bus=bus, q_mvar=mvar)] if mvar else []
        return parts

    @cached_property
    def _parts_in_file(self) -> dict[str, list[Source | Load | Shunt]]:
        """Loads and shunts are renamed, as their ids may also be those of branches or sources."""
        found: dict[str, list[Source | Load | Shunt]] = {}
        for kind, parts in (("", self.grid.sources), ("load ", self.grid.loads), ("shunt ", self.grid.shunts)):
            for part in parts:
                found.setdefault(part.bus, []).append(part.model_copy(update={"id": kind + part.id}) if kind else part)
        return found

    @cached_property
    def _out_in_file(self) -> frozenset[str]:
        kinds = self.grid.branch.values(), *self._parts_in_file.values()
        return frozenset(part.id for parts in kinds for part in parts if not part.in_service)

    @cached_property
    def switchgear(self) -> Switchgear:
        return Switchgear(self.grid)

    def protected_circuit(self, line: str) -> ProtectedCircuit:
        """The one that a line is, or is a leg of."""
        first = self.grid.legs_of[line][0]
        if first not in self._protected:
            self._protected[first] = ProtectedCircuit.of(first, self.grid, self.lines)
        return self._protected[first]

    @cached_property
    def _protected(self) -> dict[str, ProtectedCircuit]:
        return {}

    def circuits_of(self, element: Element) -> Sequence[Circuit]:
        """Those in which its faults are sought: one, a transformer's two windings, or a line's stretches."""
        if element.kind == "bus":
            return [Busbar.of(element.id, self.grid.bus[element.id].vn_kv)]
        return self.lines[element.id].fault_circuits if element.kind == "line" else self._lumped[element.id]

    def protection_of(self, line: str | None) -> Protection:
        return self.line_protection.get(line or "", self.protection)

    def reach_ohm(self, phases: int, line: str | None) -> float:
        """The resistive reach for a fault of so many phases, on a line or elsewhere."""
        protection = self.protection_of(line)
        return protection.max_ground_fault_ohm if phases == 1 else protection.max_phase_fault_ohm

    def outward_from(self, start: str) -> Iterator[str]:
        """The buses joined to one, in order of the impedance between."""
        return (bus for bus, _ in self.distances_from([start]))

    def distances_from(self, starts: Iterable[str]) -> Iterator[tuple[str, float]]:
        """Each bus that is joined to these, with the impedance to the nearest of them, in rising order."""
        queue, seen = sorted((0.0, start) for start in starts), set()
        while queue:
            distance, bus = heapq.heappop(queue)
            if bus not in seen:
                seen.add(bus)
                yield bus, distance
                for step, far in self._neighbours[bus]:
                    if far not in seen:
                        heapq.heappush(queue, (distance + step, far))

    def line_level_kv(self, bus: str) -> float:
        """The voltage of the lines nearest to a bus: the level that settings in ohms refer to."""
        for near in self.outward_from(bus):
            if self.has_lines(near):
                return self.grid.bus[near].vn_kv
        return self.grid.bus[bus].vn_kv

    @cached_property
    def shift_rad(self) -> Mapping[str, float]:
        """Each bus's angle at no load, which the vector groups set."""
        shifts: dict[str, float] = {}
        for start in self.grid.bus:
            pending = [] if start in shifts else [(start, 0.0)]
            for bus, shift in pending:
                if bus not in shifts:
                    shifts[bus] = shift
                    for branch in self.grid.branches_at[bus]:
                        lag = np.radians(30 * branch.windings[2]) if isinstance(branch, Transformer) else 0.0
                        high, low = branch.buses
                        pending.append((low, shift - lag) if bus == high else (high, shift + lag))
        return MappingProxyType(shifts)

    @cached_property
    def undescribed(self) -> frozenset[str]:
        """Buses with more behind them than the file says: dead ends, and all of an island with no source."""
        found = {b for b, near in self._neighbours.items() if len(near) < 2 and not self.grid.grounded_at[b]}
        found -= {inverter.bus for inverter in self.grid.inverters}
        fed = {source.bus for source in self.grid.sources if source.in_service}
        left = set(self.grid.bus)
        while left:
            island = set(self.outward_from(left.pop()))
            left -= island
            if not island & fed:
                found |= island
        return frozenset(found)

    @cached_property
    def _lumped(self) -> dict[str, Sequence[Circuit]]:
        grid = self.grid
        return {part.id: lumped_circuits(part, grid, self.errors) for part in grid.transformers + grid.impedances}

    @cached_property
    def _neighbours(self) -> dict[str, list[tuple[float, str]]]:
        """For each bus: the impedance of each of its branches, and the bus at the far end."""
        neighbours: dict[str, list[tuple[float, str]]] = {bus: [] for bus in self.grid.bus}
        for circuit in self.circuits.values():
            impedance_pu = float(1 / abs(circuit.admittance[1, 0, 1]))
            for near, far in (circuit.terminals, circuit.terminals[::-1]):
                neighbours[near].append((impedance_pu, far))
        return neighbours
