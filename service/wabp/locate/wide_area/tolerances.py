"""The network's tolerances: the ways in which the real grid may differ from its file.

Each is one real unknown of unit variance. To first order a wrong admittance acts as a current drawn in proportion to
the voltage on it, so each unknown is a column of responses, scaled by the present voltages.
"""

from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np

from wabp.common.arrays import Complexes, Indices
from wabp.model.circuit import Circuit, Tolerance
from wabp.model.network import Network


@lru_cache(maxsize=512)  # an area is built again for each state of its breakers
def _of_circuit(circuit: Circuit) -> Sequence[Tolerance]:
    return circuit.tolerances()


class Tolerances:
    """The tolerances of every circuit, source and load in a network. `at_bus` and `at_end` are a MeasurementModel's."""

    def __init__(self, network: Network, at_bus: Complexes, at_end: Complexes) -> None:
        # For each unknown: its branch or -1, its two buses, the admittance, and the far bus's weight.
        entries: list[tuple[int, int, int, Complexes, Complexes | float]] = []
        for index in np.flatnonzero(network.in_service).tolist():
            near, far = network.ends[index]
            entries += [(index, near, far, *each) for each in _of_circuit(network.circuits[index])]
        self.load_admittance = np.zeros(len(network.buses))  # [bus]: its magnitude
        self.loads = np.zeros(len(network.buses), np.complex128)  # [bus]: their positive-sequence admittance
        of_source = [False] * len(entries)
        for part in network.grounded:
            bus = network.bus_index[part.bus]
            self.load_admittance[bus] += abs(part.admittance[1]) * part.is_load
            self.loads[bus] += part.admittance[1] * part.is_load
            entries += [(-1, bus, bus, *each) for each in part.tolerances]
            of_source += [part.is_source] * len(part.tolerances)

        self.of_source = np.array(of_source, bool)
        self.branch: Indices = np.array([entry[0] for entry in entries], np.intp)
        self._near: Indices = np.array([entry[1] for entry in entries], np.intp)
        self._far: Indices = np.array([entry[2] for entry in entries], np.intp)
        self._slope: Complexes = np.array([entry[3] for entry in entries]).reshape(-1, 3).T
        self._far_weight = np.zeros_like(self._slope)
        for column, entry in enumerate(entries):
            self._far_weight[:, column] = entry[4]
        self._drawn_far, self._impedance = self._far_weight.conj(), network.impedance
        on_branch = self.branch >= 0  # these come first
        near, far = (at_end[..., end].take(self.branch[on_branch], 2) for end in (0, 1))
        near += far * self._drawn_far[:, None, : far.shape[-1]]
        # [sequence, point, unknown]
        self.response: Complexes = np.concatenate([near, at_bus.take(self._near[~on_branch], 2)], -1)

        sources = [(network.bus_index[part.bus], part.admittance) for part in network.grounded if part.is_source]
        self.source_buses: Indices = np.array([bus for bus, _ in sources], np.intp)
        self.source_admittance: Complexes = np.array([y for _, y in sources], np.complex128).reshape(-1, 3).T

    def at_buses(self, buses: Indices) -> Complexes:
        """[sequence, one of these buses, unknown]: the voltage for a unit current of each."""
        return self._by_unknown(self._impedance[:, buses], self._drawn_far[:, None, :])

    @cached_property
    def positive_at_buses(self) -> Complexes:
        """[bus, unknown]: the same at every bus, in the positive sequence."""
        return self._by_unknown(self._impedance[1], self._drawn_far[1])

    def _by_unknown(self, impedance: Complexes, drawn_far: Complexes) -> Complexes:
        return -(impedance.take(self._near, -1) + impedance.take(self._far, -1) * drawn_far)

    def voltages(self, currents: Complexes) -> Complexes:
        """[sequence, bus]: for these currents, which are [sequence, unknown]."""
        drawn = np.zeros(self._impedance.shape[:2], np.complex128)
        for sequence in range(3):
            np.add.at(drawn[sequence], self._near, currents[sequence])
            np.add.at(drawn[sequence], self._far, currents[sequence] * self._drawn_far[sequence])
        return np.asarray(-(self._impedance @ drawn[..., None])[..., 0], np.complex128)

    def currents(self, voltages: Complexes) -> Complexes:
        """[sequence, unknown]: what one standard deviation of each draws, at these bus voltages."""
        return self._slope * (voltages[:, self._near] + self._far_weight * voltages[:, self._far])
