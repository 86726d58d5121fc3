"""Device supervision: which devices and channels are in use, with an alarm for each that is not."""

from dataclasses import dataclass

import numpy as np

from wabp.common.arrays import Indices, Mask
from wabp.common.timestamps import MILLISECOND_NS
from wabp.engine.alarms import Alarms
from wabp.events import DroppedChannel
from wabp.measure.metering import Metering
from wabp.measure.repeats import Repeats
from wabp.measure.snapshot import Snapshot, Status


@dataclass(frozen=True)
class DeviceSettings:
    """When a device counts as down."""

    hold_ns: int = 120 * MILLISECOND_NS  # a device that is silent for longer is down. It is shorter than the trip delay
    silent_frames: int = 3  # in a row, so that at a low rate one lost frame is no failure


SETTINGS = DeviceSettings()
OPEN_BAY = "open_bay"  # a reason to leave out a voltage, with nothing wrong
_STATUS_REASONS = {
    Status.GOOD: "frozen_data",
    Status.ABSENT: "device_lost",
    Status.FLAGGED: "flagged_data",
    Status.UNSYNCHRONISED: "bad_clock",
}
_MESSAGES = {
    "device_lost": "gives no data",
    "flagged_data": "marks its data as invalid",
    "bad_clock": "has a clock that cannot be trusted",
    "frozen_data": "holds the same values while the grid moves",
    "vt_failure": "shows a voltage that its currents and neighbours do not: check its VT and fuses",
    "ct_failure": "shows a current that nothing else sees: check its CTs",
    "ct_wiring": "shows a load current that the other measurements rule out: check polarity, ratio and feeder",
    "implausible_data": "shows what no neighbour sees",
}


@dataclass(frozen=True)
class Block:
    """Why some of a device's points are left out."""

    reason: str
    rows: Indices  # the points that are left out
    since_ns: int


class DeviceSupervision:
    """Marks devices as down when they are silent, flagged or frozen, and keeps the blocks that others set."""

    def __init__(self, metering: Metering, alarms: Alarms) -> None:
        self._metering = metering
        self._alarms = alarms
        self._has_points = np.array([len(rows) > 0 for rows in metering.points_of])
        self._repeats = Repeats(metering)
        self.aside: Mask = np.zeros(len(metering.devices), bool)  # sound, but too slow to be used beside the others
        self.restart()

    def restart(self) -> None:
        """After a pause in the data. Only which devices are noiseless is remembered."""
        metering, noiseless = self._metering, self._repeats.noiseless
        count = len(metering.devices)
        self._repeats = Repeats(metering)
        self._repeats.noiseless = noiseless
        self._good_ns = np.zeros(count, np.int64)
        self._missed = np.zeros(count, int)
        self._troubled = True
        self._down: dict[int, str] = {}
        self.blocked: dict[int, Block] = {}
        self._blocked_points: Mask = np.zeros(len(metering.points), bool)
        self._left_out: Mask | None  # blocked, or set aside. None if there is none
        self.lost_points: Mask  # those, and all of a device that is down
        self._list_lost()
        self.stale_points: Mask | None = None  # in the last snapshot: those that only repeat the one before

    @property
    def reasons(self) -> dict[int, str]:
        """The alarm's reason, for each device that is wholly or partly out of use."""
        return {device: held.reason for device, held in self.blocked.items() if held.reason != OPEN_BAY} | self._down

    @property
    def working(self) -> Mask:
        """[device]: whether it gives data of which some is sound."""
        working = np.zeros(len(self.aside), bool)
        working[self._metering.device_of[~self._blocked_points]] = True
        working[list(self._down)] = False
        return working

    def set_aside(self, devices: Mask) -> None:
        if (devices != self.aside).any():
            self.aside = devices
            self._list_lost()

    def unusable(self, snapshot: Snapshot, disturbed: bool) -> Mask | None:
        """[point]: those to leave out of this snapshot. None if every point is good."""
        repeats = self._repeats.take(snapshot, disturbed)
        self.stale_points = self._repeats.stale[self._metering.device_of] if repeats else None
        if not (self._troubled or repeats or snapshot.status.any()):
            self._good_ns.fill(snapshot.time_ns)
            return self._left_out

        good = (snapshot.status == Status.GOOD) & self._has_points & ~(self._repeats.frozen & repeats)
        self._good_ns[good | (self._good_ns == 0)] = snapshot.time_ns
        self._missed = (self._missed + (snapshot.status != Status.NOT_DUE)) * (~good & self._has_points)
        self._troubled = bool(self._missed.any() or self._down)
        if self._down or self._missed.max() >= SETTINGS.silent_frames:
            self._report(snapshot)
        return np.asarray((~good | self.aside)[self._metering.device_of] | self._blocked_points, bool)

    def block(self, time_ns: int, rows: Indices, reason: str, remark: str = "") -> None:
        for device in np.unique(self._metering.device_of[rows]).tolist():
            own, why = rows[self._metering.device_of[rows] == device], reason
            if earlier := self.blocked.get(device):
                own = np.union1d(own, earlier.rows)
                if reason == OPEN_BAY:
                    why = earlier.reason
                elif reason != earlier.reason:
                    self.release(time_ns, device)
            self.blocked[device] = Block(why, own, earlier.since_ns if earlier else time_ns)
            self._mark(own, True)
            if why != OPEN_BAY:
                self._begin(time_ns, device, why, own, remark)

    def release(self, time_ns: int, device: int) -> None:
        if held := self.blocked.pop(device, None):
            self._mark(held.rows, False)
            self._alarms.end(time_ns, held.reason, self._metering.devices[device].name)

    def release_since(self, time_ns: int, since_ns: int) -> None:
        """Takes back the blocks that were set from that time on."""
        for device in [device for device, held in self.blocked.items() if held.since_ns >= since_ns]:
            self.release(time_ns, device)

    def blocked_channels(self, among: Indices) -> list[DroppedChannel]:
        """The currents among these points that are left out for a fault of their own."""
        return [
            DroppedChannel(device=self._metering.devices[device].name, branch=self._metering.points[row].branch)
            for device, held in sorted(self.blocked.items())
            if held.reason in ("ct_wiring", "ct_failure")
            for row in np.intersect1d(held.rows, among)
        ]

    def _mark(self, rows: Indices, blocked: bool) -> None:
        self._blocked_points = self._blocked_points.copy()
        self._blocked_points[rows] = blocked
        self._list_lost()

    def _list_lost(self) -> None:
        left_out = self._blocked_points | self.aside[self._metering.device_of]
        self._left_out = left_out if left_out.any() else None
        self.lost_points = left_out | np.isin(self._metering.device_of, list(self._down))

    def _report(self, snapshot: Snapshot) -> None:
        time_ns, were_down = snapshot.time_ns, set(self._down)
        for device in [device for device in self._down if not self._missed[device]]:
            reason = self._down.pop(device)
            if device not in self.blocked or self.blocked[device].reason != reason:
                self._alarms.end(time_ns, reason, self._metering.devices[device].name)
        silent = (self._missed >= SETTINGS.silent_frames) & (
            (time_ns - self._good_ns > SETTINGS.hold_ns) | self._repeats.frozen
        )
        for device in np.flatnonzero(silent).tolist():
            if (why := _STATUS_REASONS.get(Status(snapshot.status[device]))) and device not in self._down:
                self._down[device] = why
                self._begin(time_ns, device, why)
        if were_down != self._down.keys():
            self._list_lost()

    def _begin(self, time_ns: int, device: int, reason: str, rows: Indices | None = None, remark: str = "") -> None:
        name, left_out = self._metering.devices[device].name, "It"
        if rows is not None and reason.startswith("ct_"):
            branches = [branch for row in rows if (branch := self._metering.points[row].branch)]
            left_out = f"Its current of {' and '.join(branches)}"
        message = f"{name} {_MESSAGES[reason]}.{remark} {left_out} is left out."
        self._alarms.begin(time_ns, reason, message, name)
