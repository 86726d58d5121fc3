"""Pickup on unbalance that grows too slowly for the delta element, as that of a fault through a tree does."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wabp.common.arrays import Complexes, Floats, Mask
from wabp.common.timestamps import SECOND_NS
from wabp.elements.prefault import Frame
from wabp.grid.sequence import to_sequences


@dataclass(frozen=True)
class SlowPickupSettings:
    """The settings of the pickup on slowly growing unbalance."""

    at_rest_pickups: float = 0.25  # with less unbalance than this, the memory may be renewed
    grown_factor: float = 2  # times that: the unbalance has grown, and the memory is the better pre-fault value
    renewed_ns: int = 10 * SECOND_NS  # often enough to follow the load, and seldom enough not to follow a tree fault
    kept_ns: int = 120 * SECOND_NS  # an older memory says more about the load than about a fault
    regrowth_factor: float = 1.2  # it picks up again when the unbalance has grown so much
    restraint_share: float = 0.2  # of the positive sequence's change: untransposed lines unbalance any change of load


SETTINGS = SlowPickupSettings()


class SlowPickup:
    """Holds frames of the last balanced state, and compares the zero and negative sequence with them."""

    def __init__(self, thresholds: Floats, is_current: Mask) -> None:
        self.thresholds = thresholds
        self._turned_by = ~is_current if not is_current.all() else is_current
        self._memory: Sequence[Frame] = ()
        self._picks_up_at = 1.0

    def forget(self) -> None:
        """The grid has been switched, so its unbalance has a new standing value."""
        self._memory, self._picks_up_at = (), 1.0

    def wants_memory(self, frame: Frame) -> bool:
        age_ns = frame.time_ns - self._memory[-1].time_ns if self._memory else SETTINGS.kept_ns
        return age_ns >= SETTINGS.kept_ns or (
            age_ns >= SETTINGS.renewed_ns and self._levels(frame).max() < SETTINGS.at_rest_pickups
        )

    def remember(self, steady: Sequence[Frame]) -> None:
        self._memory, self._picks_up_at = steady, 1.0

    def levels(self, frame: Frame) -> Floats | None:
        """[point]: the growth of the unbalance in pickups. None unless it newly picks up."""
        levels = self._levels(frame)
        if levels.max() < self._picks_up_at:
            return None
        self._picks_up_at = SETTINGS.regrowth_factor * float(levels.max())
        return levels

    def before_growth(self, steady: Sequence[Frame]) -> Sequence[Frame]:
        """The frames to hold as the pre-fault value: these, or the memory in their place if unbalance has grown."""
        if self._levels(steady[-1]).max() < SETTINGS.grown_factor * SETTINGS.at_rest_pickups:
            return steady
        pairs = zip(reversed(self._memory), reversed(steady), strict=False)
        return [Frame(new.time_ns, self._aligned(old, new)) for old, new in pairs][::-1]

    def _levels(self, frame: Frame) -> Floats:
        if not self._memory:
            return np.zeros(len(self.thresholds))
        zero, positive, negative = np.abs(to_sequences(frame.phasors - self._aligned(self._memory[-1], frame))).T
        grown = np.maximum(zero, negative) - SETTINGS.restraint_share * positive
        return np.asarray(np.fmax(grown, 0) / self.thresholds, np.float64)

    def _aligned(self, old: Frame, new: Frame) -> Complexes:
        product = np.nansum(new.phasors[self._turned_by] * old.phasors[self._turned_by].conj())
        return np.asarray(old.phasors * np.exp(1j * np.angle(product)), np.complex128)
