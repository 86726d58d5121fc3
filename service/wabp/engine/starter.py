"""Starts a disturbance: chooses its area, and holds its pre-fault values."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from wabp.common.arrays import Floats
from wabp.elements.history import FrameHistory
from wabp.elements.pickup import DeltaDetector
from wabp.elements.prefault import Frame, PrefaultMemory
from wabp.engine.context import Context
from wabp.engine.disturbance import Disturbance
from wabp.engine.phasor_windows import PhasorWindows
from wabp.grid.sequence import to_sequences
from wabp.locate.wide_area.measurement_model import MeasurementModel


@dataclass(frozen=True)
class StarterSettings:
    """Where a disturbance's area is centred, and how far back its frames reach."""

    # Times a disturbance's change at the edge of its area: a larger one outside is another.
    beyond_edge_factor: float = 1.5
    # A voltage that has moved by more shows where the disturbance is better than a current does.
    centring_pickups: float = 0.3
    kept_contact_frames: int = 64  # reach back to the last pre-fault frame at any rate
    step_frames: int = 3  # before the one that shows a step to have ended: it has not begun so early


SETTINGS = StarterSettings()


class Starter:
    """Makes the Disturbance for a pickup, for one that must be taken again, and for data that begins in mid-fault."""

    def __init__(self, context: Context, detector: DeltaDetector, windows: PhasorWindows) -> None:
        self._context, self._detector, self._windows = context, detector, windows
        self._contacts: deque[tuple[int, NDArray[np.int8]]] = deque(maxlen=SETTINGS.kept_contact_frames)

    def take_contacts(self, time_ns: int, closed: NDArray[np.int8]) -> None:
        if len(closed):
            self._contacts.append((time_ns, closed))

    def centre(self, levels: Floats, disturbances: Sequence[Disturbance]) -> str | None:
        """The bus that shows a pickup most. None if the open disturbances account for it."""
        metering = self._context.metering
        for disturbance in disturbances:
            # A disturbance fades outwards, so a larger change beyond the edge of its area has another cause.
            area = disturbance.area
            at_edge = area.network.open_buses[area.bus_of] & ~area.is_current
            edge_pickups = disturbance.peak_levels[at_edge if at_edge.any() else slice(None)].max(initial=0)
            levels = np.where(
                metering.is_current | (levels < SETTINGS.beyond_edge_factor * edge_pickups + 1), 0, levels
            )
            levels[area.rows] = 0
        if levels.max() < 1:
            return None
        voltages = levels * ~metering.is_current
        return metering.points[int((voltages if voltages.max() > SETTINGS.centring_pickups else levels).argmax())].bus

    def area_around(self, bus: str, steady: Sequence[Frame]) -> MeasurementModel:
        """As it was switched in these frames."""
        context = self._context
        closed = next((closed for at_ns, closed in reversed(self._contacts) if at_ns <= steady[-1].time_ns), None)
        known = steady[-1].phasors
        for earlier in steady[-2:-4:-1]:
            known = np.where(np.isnan(known), earlier.phasors, known)
        unknown = np.full(len(context.metering.contacts), -1, np.int8)
        return context.areas.around(bus, context.topology.update(known, unknown if closed is None else closed).out)

    def at_pickup(
        self, area: MeasurementModel, held: Sequence[Frame], since: Sequence[Frame], aged: bool, fault_id: str
    ) -> Disturbance:
        memory = PrefaultMemory(held, area.rows, area.is_current, self._detector.swinging, aged)
        return self._start(area, memory, since, fault_id, in_hindsight=False)

    def again(self, bus: str, fault_id: str) -> Disturbance:
        """For the step that has just ended, where the windows were not as they had been taken."""
        frames, reach_ns = list(self._windows.frames), int(self._windows.window_ns.max()) // 2
        steady, since = self._detector.split_at(frames, frames[-1 - SETTINGS.step_frames].time_ns - reach_ns)
        steady = [frame.without(self._context.devices.lost_points) for frame in steady]
        area = self.area_around(bus, steady)
        memory = PrefaultMemory(steady, area.rows, area.is_current, self._detector.swinging)
        return self._start(area, memory, since, fault_id, in_hindsight=True)

    def in_mid_fault(self, line: str, fault_id: str) -> Disturbance:
        """Any state of the sound line will do as a pre-fault value for its own ends, so the model's is taken."""
        context, (*_, earlier, frame) = self._context, self._detector.frames
        area = context.areas.around(context.model.grid.line[line].from_bus, context.topology.now.out)
        nominal, voltages = area.nominal_readings, ~area.is_current
        turn = np.nansum(to_sequences(frame.phasors[area.rows])[voltages, 1] * nominal[voltages, 0].conj())
        phasors = np.full_like(frame.phasors, np.nan)
        phasors[area.rows] = nominal * np.exp(1j * np.angle(turn))
        before = Frame(2 * earlier.time_ns - frame.time_ns, phasors)
        memory = PrefaultMemory([before], area.rows, area.is_current, swinging=False, assumed=True)
        return self._start(area, memory, [earlier, frame], fault_id, in_hindsight=True)

    def _start(
        self, area: MeasurementModel, memory: PrefaultMemory, since: Sequence[Frame], fault_id: str, in_hindsight: bool
    ) -> Disturbance:
        context, detector, windows_ns = self._context, self._detector, self._windows.window_ns
        interval_ns = round(float(np.median(np.diff([frame.time_ns for frame in detector.frames]))))
        history = FrameHistory(
            memory,
            detector.thresholds[area.rows],
            area.is_current,
            area.device_of,
            windows_ns[area.device_of],
            detector.cycle_ns,
            interval_ns,
        )
        history.drop(context.devices.lost_points[area.rows])
        return Disturbance(context, area, since, history, windows_ns, fault_id, in_hindsight)
