"""Which devices can be believed."""

from dataclasses import dataclass

import numpy as np

from wabp.arrays import Complexes, Indices, Mask
from wabp.measure.metering import Metering
from wabp.measure.snapshot import Snapshot, Status
from wabp.protect.alarms import Alarms
from wabp.timestamps import MILLISECOND_NS

HOLD_NS = 120 * MILLISECOND_NS  # a device that is silent for longer is down
OPEN_BAY = "open_bay"  # a reason to leave out a voltage, with nothing wrong
_SILENT_FRAMES = 3
_FROZEN_FRAMES = 4
_STILL = 1e-5  # a smaller relative change is rounding
_STATUS_REASONS = {Status.ABSENT: "device_lost", Status.FLAGGED: "flagged_data", Status.UNSYNCHRONISED: "bad_clock"}
_MESSAGES = {
    "device_lost": "gives no data",
    "flagged_data": "marks its data as invalid",
    "bad_clock": "has a clock that cannot be trusted",
    "frozen_data": "repeats the same values",
    "vt_failure": "shows a voltage that its currents and neighbours do not: check its VT and fuses",
    "ct_failure": "shows a current that nothing else sees: check its CTs",
    "implausible_data": "shows what no neighbour sees",
}


@dataclass(frozen=True)
class Quarantine:
    reason: str
    rows: Indices  # the points that are left out


class Health:
    def __init__(self, metering: Metering, alarms: Alarms) -> None:
        self._metering = metering
        self._alarms = alarms
        count = len(metering.devices)
        self._has_points = np.array([len(rows) > 0 for rows in metering.points_of])
        self._probes = np.array([3 * rows[0] if rows else 0 for rows in metering.points_of], np.intp)
        self._last_probe = np.full(count, np.nan, np.complex128)
        self._last_phasors: Complexes | None = None
        self._good_ns = np.zeros(count, np.int64)
        self._missed = np.zeros(count, int)
        self._repeats = np.zeros(count, int)
        self._troubled = True
        self._down: dict[int, str] = {}
        self.quarantined: dict[int, Quarantine] = {}
        self._held_out: Mask = np.zeros(len(metering.points), bool)

    @property
    def reasons(self) -> dict[int, str]:
        """For each device that is wholly or partly out of use."""
        return {
            device: held.reason for device, held in self.quarantined.items() if held.reason != OPEN_BAY
        } | self._down

    @property
    def lost_points(self) -> Mask:
        return self._held_out | np.isin(self._metering.device_of, list(self._down))

    def unusable(self, snapshot: Snapshot) -> Mask | None:
        """[point], or None if every point is good."""
        probe = snapshot.phasors.ravel()[self._probes]
        repeated = probe == self._last_probe
        last_phasors, self._last_phasors = self._last_phasors, snapshot.phasors
        if not (self._troubled or repeated.any() or snapshot.status.any()):
            self._last_probe = probe
            self._good_ns.fill(snapshot.time_ns)
            return self._held_out if self.quarantined else None

        good = (snapshot.status == Status.GOOD) & self._has_points
        moving = good & (np.abs(probe - self._last_probe) > _STILL * np.abs(probe))
        self._last_probe = np.where(good, probe, self._last_probe)
        # On a noiseless test set at the nominal frequency every device repeats itself, and none is frozen.
        repeated &= good & (probe != 0) & (moving.sum() >= repeated.sum())
        for device in np.flatnonzero(repeated):
            rows = self._metering.points_of[device]
            repeated[device] = (
                last_phasors is None or not (np.abs(last_phasors[rows] - snapshot.phasors[rows]) > 0).any()
            )
        self._repeats = np.where(good, (self._repeats + 1) * repeated, self._repeats)
        good &= ~repeated
        self._good_ns[good | (self._good_ns == 0)] = snapshot.time_ns
        self._missed = (self._missed + (snapshot.status != Status.NOT_DUE)) * (~good & self._has_points)
        self._troubled = bool(self._missed.any() or self._down)
        if self._troubled:
            self._report(snapshot)
        return np.asarray(~good[self._metering.device_of] | self._held_out, bool)

    def quarantine(self, time_ns: int, rows: Indices, reason: str) -> None:
        for device in np.unique(self._metering.device_of[rows]).tolist():
            own = rows[self._metering.device_of[rows] == device]
            if earlier := self.quarantined.get(device):
                own = np.union1d(own, earlier.rows)
                if reason == OPEN_BAY:
                    reason = earlier.reason
                elif reason != earlier.reason:
                    self.release(time_ns, device)
            self.quarantined[device] = Quarantine(reason, own)
            self._held_out = self._held_out.copy()
            self._held_out[own] = True
            if reason != OPEN_BAY:
                self._begin(time_ns, device, reason)

    def release(self, time_ns: int, device: int) -> None:
        if held := self.quarantined.pop(device, None):
            self._held_out = self._held_out.copy()
            self._held_out[held.rows] = False
            self._alarms.end(time_ns, held.reason, self._metering.devices[device].name)

    def _report(self, snapshot: Snapshot) -> None:
        time_ns = snapshot.time_ns
        for device in [device for device in self._down if not self._missed[device]]:
            self._alarms.end(time_ns, self._down.pop(device), self._metering.devices[device].name)
        silent = (self._missed >= _SILENT_FRAMES) & (time_ns - self._good_ns > HOLD_NS)
        for device in np.flatnonzero(silent).tolist():
            frozen = snapshot.status[device] == Status.GOOD and self._repeats[device] >= _FROZEN_FRAMES
            reason = "frozen_data" if frozen else _STATUS_REASONS.get(Status(snapshot.status[device]))
            if reason and device not in self._down:
                self._down[device] = reason
                self._begin(time_ns, device, reason)

    def _begin(self, time_ns: int, device: int, reason: str) -> None:
        name = self._metering.devices[device].name
        self._alarms.begin(time_ns, reason, f"{name} {_MESSAGES[reason]}. Protection goes on without it.", name)
