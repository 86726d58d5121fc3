"""Phase selection on superimposed quantities."""

from dataclasses import dataclass

import numpy as np

from wabp.common.arrays import Complexes, Floats
from wabp.events import FaultType
from wabp.grid.sequence import to_sequences


@dataclass(frozen=True)
class PhaseSelectorSettings:
    """The phase selector's limits."""

    sound_loop_share: float = 0.3  # a loop with less of the largest change takes no part in the fault
    earth_share: float = 0.03  # of the positive sequence: less zero sequence is error
    balanced_share: float = 0.25  # of the positive sequence: no unbalanced fault has less negative and zero sequence
    # Of the positive sequence: the most zero or negative sequence that untransposed lines make.
    coupled_share: float = 0.15
    voting_share: float = 0.2  # of the largest change: a point with less has no say


SETTINGS = PhaseSelectorSettings()
_TO_EARTH: tuple[FaultType, ...] = ("CG", "AG", "BG")  # by the sound loop: AB, BC, CA
_BETWEEN: tuple[tuple[FaultType, FaultType], ...] = (("AB", "ABG"), ("BC", "BCG"), ("CA", "CAG"))


def select_phases(superimposed: Complexes, is_earthed: bool | None = None) -> FaultType:
    """From the change of one point, [phase], or of several, [point, phase], by the three phase-to-phase loops.

    The loop between the two sound phases of a single-phase fault does not change. Several points vote by the
    median, so that one bad CT cannot decide. The zero sequence says whether two phases are earthed, unless
    `is_earthed` does.
    """
    points = np.atleast_2d(superimposed)
    sizes = np.abs(points).max(-1)
    points = (points / (sizes[:, None] + 1e-30))[sizes >= SETTINGS.voting_share * sizes.max()]
    zero, positive, negative = _median(np.abs(to_sequences(points)))
    if max(zero, negative) < SETTINGS.balanced_share * positive:
        return "ABC"
    loops = _median(np.abs(points - points[:, [1, 2, 0]]))
    if loops.min() < SETTINGS.sound_loop_share * loops.max():
        return _TO_EARTH[int(loops.argmin())]
    return _BETWEEN[int(loops.argmax())][
        int(zero > SETTINGS.earth_share * positive if is_earthed is None else is_earthed)
    ]


def _median(values: Floats) -> Floats:
    """Over the points. One point's is wanted for every pickup, and `np.median` is slow to start."""
    return np.asarray(values[0] if len(values) == 1 else np.median(values, axis=0), np.float64)


def phases_of(fault_type: str) -> tuple[int, ...]:
    """The faulted phases, from 0 for A."""
    return tuple(sorted("ABC".index(phase) for phase in fault_type.rstrip("G")))


def is_balanced(superimposed: Complexes) -> bool:
    """For [point, phase]: whether there is no more zero or negative sequence than untransposed lines make."""
    zero, positive, negative = np.linalg.norm(to_sequences(superimposed), axis=0)
    return bool(max(zero, negative) < SETTINGS.coupled_share * positive)
