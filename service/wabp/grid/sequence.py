"""Symmetrical components. Every array's sequence axis is in the order 0, 1, 2."""

import numpy as np

from wabp.common.arrays import Complexes

_A = np.exp(2j * np.pi / 3)
PHASES_FROM_SEQUENCES: Complexes = np.array([[1, 1, 1], [1, _A**2, _A], [1, _A, _A**2]])
SEQUENCES_FROM_PHASES: Complexes = PHASES_FROM_SEQUENCES.conj() / 3


def to_sequences(phases: Complexes) -> Complexes:
    """Phases A, B, C on the last axis, to sequences 0, 1, 2."""
    return _product(phases, SEQUENCES_FROM_PHASES)


def to_phases(sequences: Complexes) -> Complexes:
    return _product(sequences, PHASES_FROM_SEQUENCES)


def _product(values: Complexes, matrix: Complexes) -> Complexes:
    """As one product. NumPy would make one for each index of the leading axes."""
    return (values.reshape(-1, 3) @ matrix).reshape(values.shape) if np.ndim(values) > 2 else values @ matrix
