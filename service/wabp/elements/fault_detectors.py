"""Each device's fault detector: whether its fresh data show the fault as it is now fed, or show that it has gone.

Opening a line moves load, so a large superimposed phasor is no proof of a fault. Each device is therefore compared with
what it would read with the line open and the fault gone. For an unbalanced fault only the negative sequence counts,
which swinging machines do not move.
"""

from dataclasses import dataclass

import numpy as np

from wabp.common.arrays import Complexes, Floats, Indices, Mask
from wabp.grid.sequence import SEQUENCES_FROM_PHASES, to_sequences


@dataclass(frozen=True)
class FaultDetectorSettings:
    """What a device must read to confirm a fault, or to deny it."""

    in_sight_pickups: float = 0.25  # a device that should read less cannot see the fault
    plain_sight_pickups: float = 2.0  # a device that should read more can deny it
    feeding_share: float = 0.02  # of the fault's current: an end with less does not feed it, but for errors
    # Of what it should read: that leaves room for errors of the model, and for machines' decay.
    confirming_share: float = 0.4
    denying_share: float = 0.25  # of what it should read: well below confirming, so that a marginal device does neither
    fallen_share: float = 0.5  # of what it read at first. A model that is out of date must not make a denial


SETTINGS = FaultDetectorSettings()


@dataclass(frozen=True)
class Detection:
    """The devices that could see the fault, those that confirm it, and those that deny it."""

    in_sight: frozenset[int]
    confirming: frozenset[int]
    denying: frozenset[int]
    devices: Indices  # all of the area's
    evidence: Floats  # for each: how far it reads beyond what would confirm, weighted by what it should read

    def is_borne_out(self, device: int) -> bool:
        """Whether another device confirms, and all the others do together.

        One that can barely see the fault may confirm on the standing unbalance that the opened line has shed.
        """
        return bool(self.confirming - {device} and self.evidence[self.devices != device].sum() > 0)


class FaultDetectors:
    """Every device's fault detector, for a fault on one line. Arrays are in per unit, over the points of an area.

    `response` is [sequence, point, end]: the readings for a current into the line at each end, with the line itself
    taken out of the model. `load` is [end, phase]: what flowed in before the fault. `first` is the superimposed phasors
    at its start.
    """

    def __init__(
        self,
        response: Complexes,
        load: Complexes,
        first: Complexes,
        pickups: Floats,
        device_of: Indices,
        used: Mask,
    ) -> None:
        """`used` is [point, sequence]. Each device's points lie together."""
        self.terminal_count = len(load)
        self._scale = used / pickups[:, None]
        # [point and sequence, end and phase]: one product then gives the readings for any end currents.
        by_phase = response.transpose(1, 0, 2)[..., None] * SEQUENCES_FROM_PHASES[:, None, :]
        self._response = by_phase.reshape(used.size, -1) * self._scale.reshape(-1, 1)
        self._when_cleared = -self._response @ load.ravel()
        self._devices, first_points = np.unique(device_of, return_index=True)
        self._first_columns = 3 * first_points
        self._first = np.sqrt(self._by_device(np.abs(np.nan_to_num(self._from_cleared(first))) ** 2)[0])

    def detect(self, superimposed: Complexes, ends: Complexes) -> Detection:
        """`superimposed` is [point, phase], NaN where not fresh or not sound. `ends` is [end, phase], into the line."""
        sizes = np.abs(ends).max(-1, keepdims=True)
        expected = self._response @ (ends * (sizes > SETTINGS.feeding_share * sizes.max())).ravel()
        seen = self._from_cleared(superimposed)
        fresh = ~np.isnan(seen)
        seen[~fresh] = 0
        conjugate = expected.conj()
        squares = (expected * conjugate).real
        sums = self._by_device(squares, squares * fresh, (seen * seen.conj()).real, (seen * conjugate).real)
        sight, fresh_sight, size = np.sqrt(sums[:3])
        evidence = sums[3] - SETTINGS.confirming_share * sums[1]
        confirming = (fresh_sight >= SETTINGS.in_sight_pickups) & (evidence >= 0)
        fallen = size < np.minimum(SETTINGS.denying_share * fresh_sight, SETTINGS.fallen_share * self._first)
        masks = sight >= SETTINGS.in_sight_pickups, confirming, (fresh_sight >= SETTINGS.plain_sight_pickups) & fallen
        in_sight, confirm, deny = (frozenset(self._devices[mask].tolist()) for mask in masks)
        return Detection(in_sight, confirm, deny, self._devices, evidence)

    def _from_cleared(self, superimposed: Complexes) -> Complexes:
        return np.asarray((to_sequences(superimposed) * self._scale).ravel() - self._when_cleared, np.complex128)

    def _by_device(self, *values: Floats) -> Floats:
        """The sums of each, from [point and sequence] to [device]."""
        return np.add.reduceat(np.array(values), self._first_columns, axis=1)
