"""The engine: a deterministic function from snapshots to events, with no socket, clock or task."""

from collections import deque

import numpy as np
from numpy.typing import NDArray

from wabp.arrays import Floats
from wabp.detect.delta import DeltaDetector, pickup_thresholds
from wabp.detect.reference import Frame
from wabp.events import Emit, ZoneHealth
from wabp.locate.view import View, Views
from wabp.measure.metering import Metering
from wabp.measure.snapshot import GAP_NS, Snapshot
from wabp.protect.alarms import Alarms
from wabp.protect.context import Context
from wabp.protect.episode import Episode
from wabp.protect.health import HOLD_NS, Health
from wabp.protect.suspicion import Suspicion
from wabp.protect.topology import Topology
from wabp.protect.watch import Watch
from wabp.protect.zoning import zones_of

MAX_EPISODES = 4  # at once, in parts of a large grid that are far apart
_BEYOND_EDGE = 1.5


class Engine:
    def __init__(self, metering: Metering, emit: Emit) -> None:
        self.metering = metering
        views, alarms = Views(metering), Alarms(emit)
        topology = Topology(metering, views.whole)
        self._context = Context(
            metering, emit, views, zones_of(metering), alarms, Health(metering, alarms), topology, Suspicion(alarms)
        )
        self._to_per_unit = np.repeat(1 / views.bases, 6).reshape(-1, 6)
        self._thresholds = pickup_thresholds(metering, views.whole)
        self._time_ns: int | None = None
        self._start_afresh()
        self._zone_health: tuple[object, list[ZoneHealth]] = (None, [])
        views.prepare(topology.now.out)

    def step(self, snapshot: Snapshot) -> None:
        """Take the next instant. A gap of over GAP_NS, or a step back in time, first calls finish."""
        time_ns = snapshot.time_ns
        if self._time_ns is not None and not 0 < time_ns - self._time_ns <= GAP_NS:
            self.finish()
        self._time_ns = time_ns
        raw = (np.ascontiguousarray(snapshot.phasors).view(np.float64) * self._to_per_unit).view(np.complex128)
        unusable = self._context.health.unusable(snapshot)
        frame = Frame(time_ns, raw if unusable is None else np.where(unusable[:, None], np.nan, raw))
        for episode in self._episodes:
            episode.add(frame)

        self._detector.add(frame, unusable, HOLD_NS)
        if len(snapshot.closed):
            self._contacts.append((time_ns, snapshot.closed))
        self._work(snapshot, frame, raw)

    def finish(self) -> None:
        """The data has ended or paused: close any open fault with the last stamp, and start afresh."""
        if self._time_ns is not None:
            for episode in self._episodes:
                episode.finish()
            context = self._context
            context.alarms.end_all(self._time_ns, but="suspect_channel")
            context.health = Health(self.metering, context.alarms)
            context.topology.forget()
            self._time_ns = None
            self._start_afresh()

    def zone_health(self) -> list[ZoneHealth]:
        """A zone is degraded when it has lost a boundary, and blind when the merged zone has none left."""
        context = self._context
        too_few = self._time_ns is None or len(self.metering.devices) - len(context.health.reasons) < 2
        if self._zone_health[0] == (key := (context.health.reasons, too_few)):
            return self._zone_health[1]
        lost, found = context.lost_ends(), []
        for zone in context.zones.zones:
            if zone.lines:
                merged = context.zones.without(zone, lost)
                blind = too_few or (merged is not zone and not merged.boundaries)
                found.append(
                    ZoneHealth(
                        zone=zone.name, state="blind" if blind else "protected" if merged is zone else "degraded"
                    )
                )
        self._zone_health = key, found
        return found

    def devices_down(self) -> dict[str, str]:
        """Each device that is not in use, with its alarm's reason."""
        return {self.metering.devices[device].name: reason for device, reason in self._context.health.reasons.items()}

    @property
    def lines_out(self) -> frozenset[str]:
        """The branches found open, though in service in the grid file."""
        return self._context.topology.found_out

    def _start_afresh(self) -> None:
        self._detector = DeltaDetector(
            self._thresholds, self.metering.is_current, self.metering.setup.grid.frequency_hz
        )
        self._watch = Watch(self._context)
        self._episodes: list[Episode] = []
        self._switched: View | None = None  # of a harmless disturbance that has just settled
        self._contacts: deque[tuple[int, NDArray[np.int8]]] = deque(maxlen=64)

    def _work(self, snapshot: Snapshot, frame: Frame, raw: np.ndarray) -> None:
        context, detector, time_ns = self._context, self._detector, frame.time_ns
        busy = bool(self._episodes)
        for episode in list(self._episodes):
            episode.work()
            if episode.outcome:
                self._episodes.remove(episode)
                if episode.outcome == "swing":
                    detector.start_swing()
                    context.alarms.begin(time_ns, "power_swing", "The grid is swinging. Only a sudden change picks up.")
                else:
                    detector.settle(time_ns)
                    self._switched = None if episode.had_fault else episode.view
        if busy and (context.views.covers_all or not self._episodes):
            return
        if (levels := detector.levels(learning=not busy)) is not None:
            self._pick_up(snapshot, levels)
        elif not busy and not detector.swinging:
            context.alarms.end(time_ns, "power_swing")
            if switched := self._switched:
                self._switched = None
                self._watch.after_switching(frame, switched)
            elif self._watch.is_due(time_ns):
                context.topology.update(frame.phasors, snapshot.closed)
                self._watch.check(frame, raw)

    def _pick_up(self, snapshot: Snapshot, levels: Floats) -> None:
        context, metering = self._context, self.metering
        for episode in self._episodes:
            # A disturbance fades outwards, so a larger change beyond the edge of its area has another cause.
            view = episode.view
            at_edge = view.network.open_buses[view.bus_of] & ~view.is_current
            echo = episode.peak_levels[at_edge if at_edge.any() else slice(None)].max(initial=0)
            levels = np.where(metering.is_current | (levels < _BEYOND_EDGE * echo + 1), 0, levels)
            levels[view.rows] = 0
        if levels.max() < 1 or len(self._episodes) >= MAX_EPISODES:
            return
        windows_ns = snapshot.window_ns[metering.device_of]
        steady, since = self._detector.split(int(windows_ns.max()))
        if not since:
            return
        voltages = levels * ~metering.is_current
        bus = metering.points[int((voltages if voltages.max() > 0.3 else levels).argmax())].bus
        closed = next((closed for at_ns, closed in reversed(self._contacts) if at_ns <= steady[-1].time_ns), None)
        known = steady[-1].phasors
        for earlier in steady[-2:-4:-1]:
            known = np.where(np.isnan(known), earlier.phasors, known)
        switching = context.topology.update(known, np.full_like(snapshot.closed, -1) if closed is None else closed)
        view = context.views.around(bus, switching.out)
        tag = bus if self._episodes else None
        self._episodes.append(
            Episode(context, view, steady, since, self._thresholds, windows_ns, self._detector.swinging, tag)
        )
