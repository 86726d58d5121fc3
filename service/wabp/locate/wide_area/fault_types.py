"""The ten fault types: the currents that each can draw, and its resistance."""

from dataclasses import dataclass

import numpy as np

from wabp.common.arrays import Complexes, Floats
from wabp.events import FaultType
from wabp.grid.sequence import PHASES_FROM_SEQUENCES, SEQUENCES_FROM_PHASES, to_phases
from wabp.locate.wide_area.algebra import real_form


@dataclass(frozen=True, eq=False)
class FaultKind:
    """A fault type as the estimator fits it: the sequence currents that it can draw, and its prior."""

    name: FaultType
    phases: tuple[int, ...]
    basis: Complexes  # [sequence, unknown], with orthonormal columns
    real_basis: Floats
    prior: float

    @property
    def single_phase(self) -> bool:
        return len(self.phases) == 1

    def voltage_across_pu(self, voltage: Complexes) -> float:
        """From [sequence] at the fault: the largest of its phases' voltages, to earth or else to their star point."""
        volts = to_phases(voltage)[list(self.phases)]
        return float(np.abs(volts if self.name.endswith("G") else volts - volts.mean()).max())

    def impedances(self, voltage: Complexes, current: Complexes) -> tuple[Floats, Floats]:
        """From [..., sequence] at the fault: the resistance to report, and the impedance to hold against the reach.

        Two phases to earth report the resistance of their common path, and are in reach by the one between them.
        """
        if len(self.phases) == 3:
            each = (voltage * current.conj()).sum(-1) / ((np.abs(current) ** 2).sum(-1) + 1e-30)
            return each.real, np.abs(each)
        volts, amperes = to_phases(voltage)[..., self.phases], to_phases(current)[..., self.phases]
        to_earth = volts.mean(-1) / (amperes.sum(-1) + 1e-15)
        if self.single_phase:
            return to_earth.real, np.abs(to_earth)
        between = 2 * (volts[..., 0] - volts[..., 1]) / (amperes[..., 0] - amperes[..., 1] + 1e-15)
        return (to_earth if self.name.endswith("G") else between).real, np.abs(between)


def _kind(name: FaultType, phase_currents: list[list[complex]], prior: float) -> FaultKind:
    basis = np.linalg.qr(SEQUENCES_FROM_PHASES @ np.array(phase_currents).T)[0].astype(np.complex128)
    return FaultKind(name, tuple("ABC".index(phase) for phase in name.rstrip("G")), basis, real_form(basis), prior)


_A: list[complex] = [1, 0, 0]
_B: list[complex] = [0, 1, 0]
_C: list[complex] = [0, 0, 1]
BALANCED = _kind("ABC", [list(PHASES_FROM_SEQUENCES[:, 1])], 0.1)
ANY = _kind("ABC", [_A, _B, _C], 0.003)  # three phases through unequal paths
KINDS = [
    _kind("AG", [_A], 0.2),
    _kind("BG", [_B], 0.2),
    _kind("CG", [_C], 0.2),
    _kind("AB", [[1, -1, 0]], 0.05),
    _kind("BC", [[0, 1, -1]], 0.05),
    _kind("CA", [[-1, 0, 1]], 0.05),
    _kind("ABG", [_A, _B], 0.05),
    _kind("BCG", [_B, _C], 0.05),
    _kind("CAG", [_C, _A], 0.05),
    BALANCED,
    ANY,
]
