"""Delta pickup: compares each frame with the one two cycles before, turned by the frequency."""

import cmath
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wabp.common.arrays import Complexes, Floats, Mask
from wabp.common.timestamps import SECOND_NS
from wabp.elements.prefault import SETTINGS as PREFAULT
from wabp.elements.prefault import Frame
from wabp.grid.sequence import SEQUENCES_FROM_PHASES
from wabp.measure.metering import Metering
from wabp.measure.zoning import zones_of
from wabp.model.model import Model
from wabp.model.per_unit import base_ohm


@dataclass(frozen=True)
class PickupSettings:
    """The pickup's fixed settings. Its thresholds and swing restraint are config keys."""

    negative_restraint_share: float = 0.3  # an untransposed line turns about a tenth of a swing into negative sequence
    # Longer than half a period of the slowest swing, so that the restraint spans its turning point.
    swing_memory_s: float = 1.5
    reference_frames: int = 8  # averaged for the pre-fault value: more would age it and gain little
    # The time constant of the frequency tracking: it follows a ramp, and not a fault's jump of angle.
    tracking_s: float = 0.1
    tracked_voltages: int = 32  # give the frequency well enough on any size of grid
    # Frames are kept for so many times the hold of a lost device, which covers the pre-fault frames.
    kept_holds: int = 4
    least_kept_frames: int = 4  # at low rates, enough for a reference and a change
    # Back to the frame that is compared: just under two cycles, so that rounded stamps count.
    compared_quarter_cycles: int = 7
    reach_quarter_windows: int = 5  # a disturbance may be in frames so far back before any picks up


SETTINGS = PickupSettings()


def pickup_thresholds(metering: Metering, model: Model) -> Floats:
    """[point]: the change of each voltage and current that picks up, in per unit."""
    ohm = {bus: base_ohm(model.line_level_kv(bus)) for bus in metering.points_at}
    protection = model.protection
    reach_ohm = np.full(len(metering.points), protection.max_ground_fault_ohm)
    if model.line_protection:  # a current picks up for the longest reach in the zones on either side of it
        zones = zones_of(metering)
        for row, point in enumerate(metering.points):
            lines = [*zones.of_branch[point.branch].lines, *zones.of_bus[point.bus].lines] if point.branch else []
            reach_ohm[row] = max([reach_ohm[row], *(model.reach_ohm(1, line) for line in lines)])
    reach_pu = reach_ohm / np.array([ohm[p.bus] for p in metering.points])
    return (
        np.where(metering.is_current, protection.current_pickup_percent / reach_pu, protection.voltage_pickup_percent)
        / 100
    )


class DeltaDetector:
    """The disturbance detector, with its power-swing restraint. It also keeps the frames before a disturbance."""

    def __init__(self, thresholds: Floats, is_current: Mask, model: Model) -> None:
        self.set_pickups(thresholds, model)
        self.cycle_ns = round(SECOND_NS / model.grid.frequency_hz)
        voltages = np.flatnonzero(~is_current) if not is_current.all() else np.arange(len(is_current))
        self._tracked = voltages[:: max(len(voltages) // SETTINGS.tracked_voltages, 1)]
        self.frames: deque[Frame] = deque()
        self._filled: deque[Frame] = deque()  # with the gaps bridged by each point's last value
        self._seen_ns = np.zeros(len(thresholds), np.int64)
        self._rad_per_s: float | None = None
        self._steady_from_ns = 0
        self._swing: Floats | None = None  # [point]: the peak of the recent changes
        self._swing_seen_ns = 0

    def set_pickups(self, thresholds: Floats, model: Model) -> None:
        self.thresholds = thresholds
        self._swing_restraint = model.protection.swing_restraint
        negative_share = model.protection.negative_sequence_pickup_percent / 100
        # The three phases, then the negative sequence scaled to the same threshold.
        self._elements: Complexes = np.vstack([np.eye(3), SEQUENCES_FROM_PHASES[2] / negative_share])
        # Below this in both parts of every phase, no element can reach its threshold.
        self._quiet = np.repeat(thresholds * negative_share / np.sqrt(2), 6)

    @property
    def swinging(self) -> bool:
        return self._swing is not None

    @property
    def rad_per_s(self) -> float:
        """How fast the phasors turn."""
        return self._rad_per_s or 0.0

    def add(self, frame: Frame, missing: Mask | None, memory_ns: int) -> None:
        """`missing` is [point], or None if the frame is whole. A value is held for up to memory_ns."""
        filled = frame
        if missing is None:
            self._seen_ns.fill(frame.time_ns)
        else:
            rows = missing.nonzero()[0]
            seen_ns = self._seen_ns[rows]
            self._seen_ns.fill(frame.time_ns)
            self._seen_ns[rows] = seen_ns
            if self._filled and len(bridged := rows[seen_ns > frame.time_ns - memory_ns]):
                last, phasors = self._filled[-1], frame.phasors.copy()
                phasors[bridged] = last.phasors[bridged] * self._turn(frame.time_ns - last.time_ns)
                filled = Frame(frame.time_ns, phasors)
        self.frames.append(frame)
        self._filled.append(filled)
        while (
            self.frames[0].time_ns < frame.time_ns - SETTINGS.kept_holds * memory_ns
            and len(self.frames) > SETTINGS.least_kept_frames
        ):
            self.frames.popleft()
            self._filled.popleft()

    def levels(self, learning: bool = True) -> Floats | None:
        """[point]: the newest frame's change as a multiple of its pickup. None if it is below that everywhere."""
        now = self._filled[-1]
        earlier = self._earlier(now.time_ns - SETTINGS.compared_quarter_cycles * self.cycle_ns // 4)
        if earlier is None:
            return None
        span_ns = now.time_ns - earlier.time_ns
        if self._rad_per_s is None:
            self._track(now, earlier, 1.0)
        superimposed = now.phasors - earlier.phasors * self._turn(span_ns)
        found = None
        if (np.abs(superimposed.view(np.float64).ravel()) > self._quiet).any():
            found = self._restrained(superimposed, now.time_ns)
        if self._swing is not None:
            self._swing *= 1 - min((now.time_ns - self._filled[-2].time_ns) / SECOND_NS / SETTINGS.swing_memory_s, 1)
            if now.time_ns - self._swing_seen_ns > SETTINGS.swing_memory_s * SECOND_NS:
                self._swing = None
        if found is None and learning:
            self._track(
                now, earlier, min((now.time_ns - self._filled[-2].time_ns) / SECOND_NS / SETTINGS.tracking_s, 1)
            )
        return found

    def _restrained(self, superimposed: Complexes, time_ns: int) -> Floats | None:
        """A swing raises the phase thresholds with it. It is balanced, so the negative sequence stays sensitive."""
        sizes = np.fmax(np.abs(self._elements @ superimposed.T), 0)  # [element, point], and 0 where absent
        phases = sizes[:3].max(0)
        thresholds = self.thresholds
        restraint = 0.0 if self._swing is None else self._swing
        levels = np.maximum(
            phases / (thresholds + self._swing_restraint * restraint),
            sizes[3] / (thresholds + SETTINGS.negative_restraint_share * restraint),
        )
        if levels.max() >= 1:
            return np.asarray(levels, np.float64)
        if self._swing is not None:
            self._swing = np.maximum(self._swing, phases)
            if (phases > thresholds).any():
                self._swing_seen_ns = time_ns
        return None

    def start_swing(self) -> None:
        """A pickup has turned out to be a power swing: restrains the pickups with its present size."""
        now = self._filled[-1]
        earlier = self._earlier(now.time_ns - SETTINGS.compared_quarter_cycles * self.cycle_ns // 4) or now
        superimposed = now.phasors - earlier.phasors * self._turn(now.time_ns - earlier.time_ns)
        self._swing = np.maximum(np.nan_to_num(np.abs(superimposed).max(-1)), 0 if self._swing is None else self._swing)
        self._swing_seen_ns = now.time_ns

    def settle(self, time_ns: int) -> None:
        """The grid has been in a new steady state since then: nothing older is a reference any more."""
        self._steady_from_ns = time_ns

    def split(self, window_ns: int) -> tuple[list[Frame], list[Frame]]:
        """The steady frames to hold as the pre-fault value, and those since, which the disturbance may have reached."""
        frames = [frame for frame in self.frames if frame.time_ns >= self._steady_from_ns] or [self.frames[-1]]
        return self.split_at(frames, frames[-1].time_ns - window_ns * SETTINGS.reach_quarter_windows // 4)

    def split_at(self, frames: Sequence[Frame], latest_ns: int) -> tuple[list[Frame], list[Frame]]:
        """The same for any frames, which are steady up to that time."""
        latest_ns = max(latest_ns, frames[0].time_ns)
        steady: list[Frame] = []
        for frame in reversed(frames):
            spaced = not steady or steady[-1].time_ns - frame.time_ns > PREFAULT.independent_cycles * self.cycle_ns
            if frame.time_ns <= latest_ns and spaced and len(steady) < SETTINGS.reference_frames:
                steady.append(frame)
        return steady[::-1], [frame for frame in frames if frame.time_ns > latest_ns]

    def _earlier(self, time_ns: int) -> Frame | None:
        """The newest frame up to that time, or else the oldest steady one."""
        found = None
        for index in range(len(self._filled) - 2, -1, -1):
            frame = self._filled[index]
            if frame.time_ns < self._steady_from_ns:
                break
            found = frame
            if frame.time_ns <= time_ns:
                break
        return found

    def _turn(self, span_ns: int) -> complex:
        return cmath.exp(1j * self.rad_per_s * span_ns / SECOND_NS)

    def _track(self, now: Frame, earlier: Frame, share: float) -> None:
        new, old = now.phasors[self._tracked], earlier.phasors[self._tracked]
        product = complex(np.vdot(old, new))
        if cmath.isnan(product):
            product = complex(np.nansum(new * old.conj()))
        if product:
            span_ns = now.time_ns - earlier.time_ns
            error = cmath.phase(product / self._turn(span_ns)) * SECOND_NS / span_ns
            self._rad_per_s = self.rad_per_s + share * error
