"""Devices that send the same values again, and whether that is a fault of theirs.

A coarse device repeats while the grid moves by less than its resolution, and a noiseless test set at the nominal
frequency repeats all the time. Neither is frozen.
"""

from collections import deque
from dataclasses import dataclass

import numpy as np

from wabp.common.arrays import Complexes, Mask
from wabp.common.timestamps import SECOND_NS
from wabp.measure.metering import Metering
from wabp.measure.snapshot import Snapshot, Status


@dataclass(frozen=True)
class RepeatSettings:
    """When repeated values mean a frozen device."""

    remembered_frames: int = 24  # a buffer may be sent again in turn, and not only its last frame
    coarsest_step_share: float = 1e-3  # of the value: a device that was moving by more has not stopped by rounding
    others_turned_rad: float = 2e-3  # if the other devices have turned by more, this one should have too
    longest_repeat_ns: int = 2 * SECOND_NS  # that rounding explains
    least_noise_share: float = 1e-5  # of the value: a real device moves by more from frame to frame
    noisy_frames: int = 10  # in a row, on a steady grid: such a device is no noiseless test set


SETTINGS = RepeatSettings()


class Repeats:
    """Detects repeated and frozen data. Its masks are by device, and describe the last snapshot."""

    def __init__(self, metering: Metering) -> None:
        self._points_of = metering.points_of
        count = len(metering.devices)
        self._has_points = np.array([len(rows) > 0 for rows in metering.points_of], bool)
        self._first_rows = np.cumsum([0, *map(len, metering.points_of)])[:-1]
        # Unequal, so that the currents at a bus do not cancel.
        self._weights = np.array([row - rows.start + 1.0 for rows in metering.points_of for row in rows], complex)
        self._recent = np.full((SETTINGS.remembered_frames, count), np.nan)  # a ring of checksums
        self._values: deque[Complexes] = deque(maxlen=SETTINGS.remembered_frames)
        self._taken = 0
        self._last = self._before = np.full(count, np.nan, np.complex128)  # the last two new checksums
        self._frames = np.zeros(count, int)  # in the present run of repeats
        self._since_ns = np.zeros(count, np.int64)
        self._others_rad = np.zeros(count)
        self.noiseless: Mask = np.zeros(count, bool)  # a test set or a simulator, whose values repeat when steady
        self._noisy_frames = np.zeros(count, int)
        self._watching = True
        self.stale: Mask = np.zeros(count, bool)  # it repeats, and so is no evidence that a fault persists
        self.frozen: Mask = np.zeros(count, bool)  # it repeats when it should not

    def take(self, snapshot: Snapshot, disturbed: bool) -> bool:
        """True if any device repeats. While the grid is disturbed, some device must move."""
        checksum = self._checksum(snapshot.phasors)
        repeated = self._find_repeats(checksum, snapshot)
        if not (self._watching or repeated.any()):
            absent, before, last = snapshot.status.nonzero()[0], self._before, self._last
            checksum[absent], last[absent] = last[absent], before[absent]
            self._before, self._last = last, checksum
            return False
        moved = (snapshot.status == Status.GOOD) & ~repeated
        self._frames = np.where(moved, 0, self._frames + repeated)
        self._since_ns[self._frames <= 1] = snapshot.time_ns
        if not disturbed:
            noisy = moved & (np.abs(checksum - self._last) > SETTINGS.least_noise_share * np.abs(checksum))
            self._noisy_frames = np.where(noisy, self._noisy_frames + 1, self._noisy_frames * ~(moved | repeated))
        self.noiseless |= (self._frames >= 2) & np.isnan(self._before)  # it has given one value only
        self.noiseless &= self._noisy_frames < SETTINGS.noisy_frames

        others = moved & ~self.noiseless & ~np.isnan(self._last)
        turned_rad = (
            np.median(np.angle(checksum * self._last.conj())[others]) if self._frames.any() and others.any() else 0
        )
        self._others_rad = np.where(self._frames, self._others_rad + turned_rad, 0)
        abrupt = np.abs(self._last - self._before) > SETTINGS.coarsest_step_share * np.abs(self._last)
        abrupt |= disturbed and not moved.any()
        unexplained = ~self.noiseless & (abrupt | (snapshot.time_ns - self._since_ns > SETTINGS.longest_repeat_ns))
        self.frozen = repeated & (self.frozen | unexplained | (np.abs(self._others_rad) > SETTINGS.others_turned_rad))
        self.stale = self.frozen | (repeated & ~self.noiseless)
        self._before, self._last = np.where(moved, self._last, self._before), np.where(moved, checksum, self._last)
        self._watching = bool(self._frames.any() or self.noiseless.any())
        return bool(repeated.any())

    def _checksum(self, phasors: Complexes) -> Complexes:
        """[device]: a weighted sum of its phase A. It turns as they do, and is 0 only if all are dead or absent."""
        weighted = np.zeros(len(phasors) + 1, np.complex128)
        np.multiply(phasors[:, 0], self._weights, out=weighted[:-1])
        weighted[np.isnan(weighted)] = 0
        return np.asarray(np.add.reduceat(weighted, self._first_rows) * self._has_points, np.complex128)

    def _find_repeats(self, checksum: Complexes, snapshot: Snapshot) -> Mask:
        """[device]: whether all its values are those of a recent frame. The snapshot then joins the recent ones."""
        folded = checksum.real + np.pi * checksum.imag  # real numbers are compared several times faster
        folded[folded == 0] = np.nan
        same = self._recent == folded
        repeated = np.asarray(same.any(0), bool)
        if repeated.any():
            repeated &= snapshot.status == Status.GOOD
            for device in np.flatnonzero(repeated):
                ago = ((self._taken - 1 - np.flatnonzero(same[:, device])) % SETTINGS.remembered_frames).min()
                rows = self._points_of[device]
                repeated[device] = not (np.abs(self._values[-1 - ago][rows] - snapshot.phasors[rows]) > 0).any()
        self._recent[self._taken % SETTINGS.remembered_frames] = folded
        self._values.append(snapshot.phasors)
        self._taken += 1
        return repeated
