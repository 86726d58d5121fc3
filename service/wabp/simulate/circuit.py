"""The grid as a three-phase circuit, solved at nominal frequency by sparse nodal analysis.

Each bus has a node for each phase. An open pole gives its branch or source a node of its own, and a fault or
compensator cuts its branch into sections. Lines are transposed and have no mutual coupling.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from wabp.arrays import Complexes, Indices
from wabp.grid.model import Branch, Grid, Line, Load, Shunt, Source
from wabp.grid.sequence import (
    PHASES_FROM_SEQUENCES,
    SEQUENCES_FROM_PHASES,
    line_totals,
    reactor_siemens,
    section_two_port,
    shunt_siemens,
    two_port,
)
from wabp.simulate.actions import Action, Compensate, Connect, Fault, Switch

_LEAK_SIEMENS = 1e-9  # from every node to earth, so that dead and unearthed parts have a solution
_BOLTED_OHM = 1e-4
_SHORTEST_SECTION = 1e-6
_LOCKED_ABOVE_PU = 0.02  # a converter needs a voltage to follow
_BALANCED = PHASES_FROM_SEQUENCES[:, 1]
_PHASES = np.arange(3)


@dataclass(frozen=True)
class Solution:
    """Rms phasors. The last axis has the share of each group of sources: sum over it for the whole."""

    volts: Complexes  # [bus, phase, group]
    amps: Complexes  # [branch, end, phase, group], from the bus into the branch
    fault_amps: dict[Fault, Complexes]  # [phase, group]
    open_poles: frozenset[tuple[str, str, int]]  # bus, branch or source, phase


class Circuit:
    """Buses and branches are in the order of grid.bus and grid.branch."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.bus_index = {bus: index for index, bus in enumerate(grid.bus)}
        self.branch_index = {branch: index for index, branch in enumerate(grid.branch)}
        self.source_index = {source.id: index for index, source in enumerate(grid.sources)}
        branches = grid.branch.values()
        self.blocks = _two_port_blocks(np.array([two_port(branch, grid) for branch in branches]))
        self.terminals = self.nodes_of(bus for branch in branches for bus in branch.buses).reshape(-1, 2, 3)
        passive: list[Load | Shunt] = [*grid.loads, *grid.shunts]
        parts: list[Source | Load | Shunt] = [*grid.sources, *(part for part in passive if part.in_service)]
        self.shunt_blocks = _shunt_blocks(np.array([shunt_siemens(part, grid) for part in parts]).reshape(-1, 3))
        self.shunt_nodes = self.nodes_of(part.bus for part in parts)
        emfs = np.array([self.volts_at(s.bus) * s.emf_pu * np.exp(1j * np.radians(s.emf_deg)) for s in grid.sources])
        self.source_amps = (self.shunt_blocks[: len(emfs)] @ _BALANCED) * emfs[:, None]
        ends = [(bus, branch.id) for branch in branches if not branch.in_service for bus in branch.buses]
        ends += [(source.bus, source.id) for source in grid.sources if not source.in_service]
        self.normally_open = frozenset((*end, phase) for end in ends for phase in range(3))

    def nodes_of(self, buses: Iterable[str]) -> Indices:
        """[bus, phase]"""
        return 3 * np.array([self.bus_index[bus] for bus in buses], np.intp)[:, None] + _PHASES

    def volts_at(self, bus: str) -> float:
        """The nominal voltage to earth."""
        return float(self.grid.bus[bus].vn_kv * 1000 / np.sqrt(3))

    def solve(self, actions: Sequence[Action] = (), group_of_source: Sequence[int] | None = None) -> Solution:
        """The steady state after the actions, taken in order whatever their times. Sources default to one group."""
        groups = np.array(group_of_source or [0] * len(self.grid.sources), np.intp)
        return _Switched(self, actions).solve(groups)


class _Switched:
    """The circuit's arrays, changed by some actions."""

    def __init__(self, circuit: Circuit, actions: Sequence[Action]) -> None:
        self._circuit = circuit
        self._size = 3 * len(circuit.bus_index)
        self._blocks, self._terminals = circuit.blocks.copy(), circuit.terminals.copy()
        self._shunt_blocks, self._shunt_nodes = circuit.shunt_blocks, circuit.shunt_nodes.copy()
        self._block_at_end = np.repeat(np.arange(len(self._blocks)), 2).reshape(-1, 2)
        self._open_poles = self._open([action for action in actions if isinstance(action, Switch)])
        self._converters: list[tuple[Compensate, Indices]] = []
        self._faults: list[tuple[Fault, Indices]] = []
        taps: dict[str, list[Fault | Compensate]] = {}
        for action in actions:
            if isinstance(action, Connect):
                load = Load(id="added", bus=action.bus, p_mw=action.p_mw, q_mvar=action.q_mvar)
                self._add_shunt(_shunt_blocks(shunt_siemens(load, circuit.grid)), circuit.nodes_of([action.bus])[0])
            elif isinstance(action, Fault) and action.on_bus:
                self._attach(action, circuit.nodes_of([action.place])[0])
            elif isinstance(action, Fault):
                taps.setdefault(action.place, []).append(action)
        for line, latest in {action.line: action for action in actions if isinstance(action, Compensate)}.items():
            taps.setdefault(line, []).append(latest)
        for branch, on_branch in taps.items():
            self._cut(circuit.grid.branch[branch], on_branch)

    def solve(self, groups: Indices) -> Solution:
        circuit = self._circuit
        factors = splu(self._matrix(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01)
        injected = np.zeros((self._size, groups.max(initial=0) + 1), np.complex128)
        np.add.at(injected, (self._shunt_nodes[: len(groups)], groups[:, None]), circuit.source_amps)
        volts = factors.solve(injected)
        if self._converters:
            for converter, nodes in self._converters:
                injected[nodes, 0] += self._converter_amps(converter, volts[nodes].sum(axis=1))
            volts = factors.solve(injected)
        into_blocks = (self._blocks @ volts[self._terminals.reshape(-1, 6)]).reshape(len(self._blocks), 2, 3, -1)
        amps = into_blocks[self._block_at_end, [0, 1]]
        for bus, branch, phase in self._open_poles:
            if branch in circuit.branch_index:
                amps[circuit.branch_index[branch], circuit.grid.branch[branch].buses.index(bus), phase] = 0
        fault_amps = {fault: _fault_block(fault) @ volts[nodes] for fault, nodes in self._faults}
        buses = len(circuit.bus_index)
        return Solution(volts[: 3 * buses].reshape(buses, 3, -1), amps, fault_amps, self._open_poles)

    def _matrix(self) -> csc_array:
        every = np.arange(self._size)
        values, rows, columns = [np.full(self._size, _LEAK_SIEMENS, np.complex128)], [every], [every]
        for blocks, nodes in ((self._blocks, self._terminals.reshape(-1, 6)), (self._shunt_blocks, self._shunt_nodes)):
            values.append(blocks.ravel())
            rows.append(np.repeat(nodes, nodes.shape[1]))
            columns.append(np.tile(nodes, nodes.shape[1]).ravel())
        places = np.concatenate(rows), np.concatenate(columns)
        return csc_array((np.concatenate(values), places), shape=(self._size, self._size))

    def _open(self, switches: list[Switch]) -> frozenset[tuple[str, str, int]]:
        circuit = self._circuit
        poles = set(circuit.normally_open)
        for switch in switches:
            moved = {(switch.bus, switch.branch, "ABC".index(phase)) for phase in switch.phases}
            poles = poles - moved if switch.closed else poles | moved
        for bus, branch, phase in sorted(poles):
            if branch in circuit.source_index:
                self._shunt_nodes[circuit.source_index[branch], phase] = self._size
            else:
                end = circuit.grid.branch[branch].buses.index(bus)
                self._terminals[circuit.branch_index[branch], end, phase] = self._size
            self._size += 1
        return frozenset(poles)

    def _cut(self, branch: Branch, taps: list[Fault | Compensate]) -> None:
        grid, index = self._circuit.grid, self._circuit.branch_index[branch.id]
        distances = [_tap_distance(tap, grid) for tap in taps]
        cuts = sorted(set(distances))
        inner = self._size + np.arange(3 * len(cuts)).reshape(-1, 3)
        self._size += inner.size
        chain = [self._terminals[index, 0], *inner, self._terminals[index, 1]]
        self._blocks[index] = 0
        self._block_at_end[index] = len(self._blocks), len(self._blocks) + len(cuts)
        self._blocks = np.concatenate((self._blocks, _two_port_blocks(_sections(branch, grid, cuts))))
        self._terminals = np.concatenate((self._terminals, list(pairwise(chain))))
        for tap, distance in zip(taps, distances, strict=True):
            self._attach(tap, inner[cuts.index(distance)])

    def _attach(self, tap: Fault | Compensate, nodes: Indices) -> None:
        grid = self._circuit.grid
        if isinstance(tap, Fault):
            self._add_shunt(_fault_block(tap), nodes)
            self._faults.append((tap, nodes))
        elif tap.constant_current:
            self._converters.append((tap, nodes))
        else:
            siemens = -1j * tap.q_mvar / grid.bus[grid.line[tap.line].from_bus].vn_kv ** 2
            self._add_shunt(_shunt_blocks(siemens * np.array([tap.earthed, 1, 1])), nodes)

    def _add_shunt(self, block: Complexes, nodes: Indices) -> None:
        self._shunt_blocks = np.concatenate((self._shunt_blocks, block[None]))
        self._shunt_nodes = np.concatenate((self._shunt_nodes, nodes[None]))

    def _converter_amps(self, converter: Compensate, idle_volts: Complexes) -> Complexes:
        """A balanced current in quadrature with the positive-sequence voltage that there would be without it."""
        nominal = self._circuit.volts_at(self._circuit.grid.line[converter.line].from_bus)
        positive = SEQUENCES_FROM_PHASES[1] @ idle_volts
        amps = converter.q_mvar * 1e6 / (3 * nominal) if abs(positive) > _LOCKED_ABOVE_PU * nominal else 0
        return np.asarray(1j * amps * np.exp(1j * np.angle(positive)) * _BALANCED, np.complex128)


def _tap_distance(tap: Fault | Compensate, grid: Grid) -> float:
    if isinstance(tap, Fault):
        return round(tap.distance, 6)
    line = grid.line[tap.line]
    return round((line.shunt_compensator_km or 0) / line.length_km, 6)


def _sections(branch: Branch, grid: Grid, cuts: list[float]) -> Complexes:
    """[section, sequence, 2, 2]"""
    shares = np.maximum(np.diff([0, *cuts, 1]), _SHORTEST_SECTION)
    if isinstance(branch, Line):
        series, shunt = line_totals(branch, grid.frequency_hz)
        sections = np.array([section_two_port(series * share, shunt * share) for share in shares])
        reactors = reactor_siemens(branch, grid)
        sections[0, :, 0, 0] += reactors[0]
        sections[-1, :, 1, 1] += reactors[1]
        return sections
    # Shares of the leakage impedance at the first bus's voltage, then the rest with the ratio and the windings.
    whole = two_port(branch, grid)
    leakage = np.where(whole[:, 0, 0] == 0, whole[1, 0, 0], whole[:, 0, 0])
    series = leakage[:, None, None] * np.array([[1, -1], [-1, 1]])
    return np.array([*(series / share for share in shares[:-1]), whole / shares[-1]])


def _fault_block(fault: Fault) -> Complexes:
    """[3, 3] siemens: a leg from each faulted phase to a star point, which a ground fault earths."""
    grounded = fault.kind.endswith("G")
    leg_ohm = fault.leg_ohm if grounded else fault.resistance_ohm / (2 if len(fault.phases) == 2 else 1)
    legs = np.array([phase in fault.phases for phase in "ABC"]) / max(leg_ohm, _BOLTED_OHM)
    earth = 1 / max(fault.resistance_ohm, _BOLTED_OHM) if grounded else 0
    return np.asarray(np.diag(legs) - np.outer(legs, legs) / (legs.sum() + earth), np.complex128)


def _shunt_blocks(by_sequence: Complexes) -> Complexes:
    """[..., sequence] to [..., phase, phase]."""
    return (PHASES_FROM_SEQUENCES * by_sequence[..., None, :]) @ SEQUENCES_FROM_PHASES


def _two_port_blocks(by_sequence: Complexes) -> Complexes:
    """[branch, sequence, 2, 2] to [branch, 6, 6], with the first end's phases first."""
    return _shunt_blocks(by_sequence.transpose(0, 2, 3, 1)).transpose(0, 1, 3, 2, 4).reshape(-1, 6, 6)
