"""The engine. The same snapshots always give the same events: it has no socket, clock or task."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from wabp.common.arrays import Floats
from wabp.common.timestamps import SECOND_NS
from wabp.config import Setup
from wabp.elements.differential import Differential
from wabp.elements.pickup import DeltaDetector, pickup_thresholds
from wabp.elements.prefault import Frame
from wabp.elements.slow_pickup import SlowPickup
from wabp.engine.alarms import Alarms
from wabp.engine.bad_channels import BadChannels
from wabp.engine.context import Context
from wabp.engine.ct_supervision import CtSupervision
from wabp.engine.device_supervision import SETTINGS as DEVICE
from wabp.engine.device_supervision import DeviceSupervision
from wabp.engine.disturbance import Disturbance
from wabp.engine.line_health import LineHealthMonitor
from wabp.engine.model_supervision import ModelSupervision
from wabp.engine.operating_point import OperatingPointEstimator
from wabp.engine.phasor_windows import SETTINGS as WINDOWS
from wabp.engine.phasor_windows import PhasorWindows
from wabp.engine.primary_trips import PrimaryTrips
from wabp.engine.scheduler import Scheduler
from wabp.engine.standing import StandingFault
from wabp.engine.starter import Starter
from wabp.engine.startup import Startup
from wabp.engine.topology import Topology
from wabp.errors import InputError
from wabp.events import Emit, LineHealth, Trip, ZoneHealth, derived_id
from wabp.locate.wide_area.measurement_model import MeasurementModel, MeasurementModels
from wabp.measure.metering import Metering
from wabp.measure.snapshot import GAP_NS, Snapshot
from wabp.measure.zoning import zones_of
from wabp.model.conditions import Conditions, EstimatorCase, OperatingPoint, PlannedOutage


@dataclass(frozen=True)
class EngineSettings:
    """The engine's limits."""

    max_disturbances: int = 4  # at once, in parts of a large grid that are far apart
    slow_elements_ns: int = SECOND_NS // 10  # on a grid of measurement time, so that a standby takes the same frames
    least_memory_frames: int = 4  # of the slow pickup: fewer give no measure of the noise
    reclosing_ns: int = SECOND_NS  # trial faults wait so long after a disturbance, as a reclosure would outdate them


SETTINGS = EngineSettings()
LASTING_ALARMS = ("suspect_channel", "undeclared_m_class", "case_stale", "case_contradicted")  # a gap does not end them


class Engine:
    """Takes snapshots, and emits events. It starts a Disturbance at each pickup, and supervises in between.

    `in_study` trips whatever the lines' modes and the estimator, to show what arming would do.
    """

    def __init__(self, metering: Metering, emit: Emit, in_study: bool = False) -> None:
        self.metering = metering
        areas, alarms = MeasurementModels(metering), Alarms(emit)
        topology = Topology(metering, areas.model)
        self._context = Context(
            metering,
            emit,
            areas,
            zones_of(metering),
            alarms,
            DeviceSupervision(metering, alarms),
            topology,
            BadChannels(alarms),
            Differential(metering, areas.model),
            PrimaryTrips(metering),
            in_study,
        )
        self._to_per_unit = np.repeat(1 / areas.bases, 6).reshape(-1, 6)
        self._thresholds = pickup_thresholds(metering, areas.model)
        self._time_ns: int | None = None
        self._detector: DeltaDetector
        self._standing: list[StandingFault]
        self._starter: Starter
        self._switched: MeasurementModel | None  # of a disturbance with no fault that has just settled
        self._windows = PhasorWindows(self._context)
        self._operating_point = OperatingPointEstimator(self._context, self._set_operating_point)
        self._scheduler = Scheduler(self._context.backlog, may_pause=areas.has_remote_areas)
        self._last_pickup = "", ""  # its bus and fault id
        self._start_afresh()
        self._health = LineHealthMonitor(self._context, self._thresholds)
        self._waiting: MeasurementModels | None = None  # of a new model
        areas.prepare(topology.now.out)

    def reconfigure(self, setup: Setup) -> None:
        """Takes a new grid and settings for the same devices. They apply as soon as it `is_idle`.

        The pre-fault values and what is known of devices and switching are kept, so protection does not pause.
        """
        old, new = self.metering, Metering(setup)
        if _wiring(old) != _wiring(new):
            raise InputError("the devices, their channels, their buses' voltages and the frequency must stay the same")
        self._waiting = MeasurementModels(new)
        self._waiting.prepare(self._context.topology.now.out)
        self._swap_if_idle()

    @property
    def is_idle(self) -> bool:
        """No disturbance is being followed, and no fault stands."""
        return not (self._disturbances or self._standing)

    @property
    def conditions(self) -> Conditions:
        return self._context.conditions

    def offer_case(self, case: EstimatorCase) -> None:
        """Takes the state estimator's newest case. It applies once the load has borne it out."""
        self._context.conditions = self.conditions.model_copy(update={"offered": case})

    def plan_outages(self, outages: Sequence[PlannedOutage]) -> None:
        """Takes the whole table of planned outages, in place of the last."""
        self._context.conditions = self.conditions.model_copy(update={"outages": tuple(outages)})

    def block(self, lines: Mapping[str, str]) -> None:
        """Takes all the lines that must not be tripped, each with why. It holds at once, also for an open fault."""
        self._context.conditions = self.conditions.model_copy(update={"blocked": dict(lines)})

    def restore(self, conditions: Conditions) -> None:
        """Takes the `conditions` that an engine had just before the next snapshot, so as to decide as it did.

        From then on it makes no estimate of its own, as the frames that it is given may be too few for that.
        """
        self._operating_point.is_enabled = False
        self._set_operating_point(conditions.case, conditions.point)
        self._context.conditions = conditions

    def has_fault(self, fault_id: str) -> bool:
        """Whether that fault was still present in the newest frame."""
        standing = any(each.id == fault_id for each in self._standing)
        return standing or any(each.has_fault(fault_id) for each in self._disturbances)

    def restart_breaker_failure(self, fault_id: str) -> bool:
        """Times stage 2 afresh, for a stage 1 that has only now gone out. False if the fault is no longer timed."""
        return any(each.restart_breaker_failure(fault_id) for each in self._disturbances)

    def line_health(self) -> list[LineHealth]:
        """Whether a fault on each line would now be tripped, only located, or not seen, and why."""
        has_data = self._time_ns is not None and self._context.devices.working.any()
        blind = "not_yet_protecting" if self._startup.in_fault else None if has_data else "no_data"
        return self._health.states(self._windows.window_ns, self._model_supervision.mismatched, blind)

    def assess_lines(self) -> bool:
        """Works a little towards `line_health`, unless the grid has just been disturbed. True if it has more to do.

        It changes no event, so it may be called at any time, or never.
        """
        if self._time_ns is None or self._time_ns < self._disturbed_until_ns:
            return False
        return self._health.assess(self._windows.window_ns)

    def step(self, snapshot: Snapshot) -> None:
        """Take the next instant. A gap of over GAP_NS, or a step back in time, first calls finish."""
        time_ns = snapshot.time_ns
        if self._time_ns is not None and not 0 < time_ns - self._time_ns <= GAP_NS:
            self.finish()
        if self._time_ns is None:
            self._operating_point.resume(time_ns)
        self._time_ns = time_ns
        self._context.backlog.take_frame(time_ns)
        self._swap_if_idle()
        raw = (np.ascontiguousarray(snapshot.phasors).view(np.float64) * self._to_per_unit).view(np.complex128)
        self._windows.take(Frame(time_ns, raw), snapshot.window_ns, may_change=not self._disturbances)
        unusable = self._context.devices.unusable(snapshot, bool(self._disturbances))
        frame = Frame(time_ns, raw).without(unusable)
        self._context.primary_trips.take(time_ns, snapshot.closed)
        self._context.topology.take_contacts(snapshot.closed)
        fresh = frame.without(self._context.devices.stale_points)
        for disturbance in self._disturbances:
            disturbance.add(fresh)

        self._detector.add(frame, unusable, DEVICE.hold_ns)
        self._starter.take_contacts(time_ns, snapshot.closed)
        if self._standing:
            self._follow_standing(fresh, int(self._windows.window_ns.max()))
        self._run_elements(snapshot, frame, raw)
        if self._disturbances:
            self._disturbed_until_ns = time_ns + SETTINGS.reclosing_ns

    def finish(self) -> None:
        """The data has ended or paused: close any open fault with the last stamp, and start afresh."""
        if self._time_ns is not None:
            self._scheduler.finish()
            for disturbance in self._disturbances:
                disturbance.finish(self._standing_lines)
            context = self._context
            context.alarms.end_all(self._time_ns, but=LASTING_ALARMS)
            context.devices.restart()
            context.primary_trips = PrimaryTrips(self.metering)
            context.topology.forget()
            self._time_ns = None
            self._start_afresh()
            self._swap_if_idle()

    def zone_health(self, lines: Sequence[LineHealth] | None = None) -> list[ZoneHealth]:
        """`lines` is the present `line_health`, for a caller that has it."""
        return self._health.zones(self.line_health() if lines is None else lines)

    def devices_down(self) -> dict[str, str]:
        """Each device that is not in use, with its alarm's reason."""
        return {self.metering.devices[device].name: reason for device, reason in self._context.devices.reasons.items()}

    @property
    def may_trip_next_frame(self) -> bool:
        return any(disturbance.may_trip_next_frame for disturbance in self._disturbances)

    def coming_trips(self) -> list[Trip]:
        """Those that the next frame would give, if it were like the newest. This changes nothing, and sends nothing."""
        return [trip for disturbance in self._disturbances for trip in disturbance.coming_trips()]

    @property
    def lines_out(self) -> frozenset[str]:
        """The branches found open, though in service in the grid file."""
        return self._context.topology.found_out

    @property
    def _standing_lines(self) -> list[str]:
        return [fault.line for fault in self._standing if fault.line]

    def _set_operating_point(self, case: EstimatorCase | None, point: OperatingPoint) -> None:
        context = self._context
        if (case, point) != (context.conditions.case, context.conditions.point):
            context.conditions = context.conditions.model_copy(update={"case": case, "point": point})
            context.areas.set_model(context.model.at(case, point))
            context.topology.expect(context.model)

    def _swap_if_idle(self) -> None:
        if (areas := self._waiting) is None or not self.is_idle:
            return
        context = self._context
        if areas.model.grid == context.model.grid:
            areas.set_model(areas.model.at(context.conditions.case, context.conditions.point))
        else:  # both were relative to the old grid file
            context.conditions = context.conditions.model_copy(update={"case": None, "point": OperatingPoint()})
        self._operating_point.interrupt()
        model = areas.model
        self.metering = context.metering = areas.metering
        context.areas, context.zones = areas, zones_of(self.metering)
        context.differential = Differential(self.metering, model)
        context.topology.set_model(model)
        self._slow.thresholds = self._thresholds = pickup_thresholds(self.metering, model)
        self._detector.set_pickups(self._thresholds, model)
        self._ct_supervision = CtSupervision(context)
        self._scheduler = Scheduler(context.backlog, may_pause=areas.has_remote_areas)
        self._health = LineHealthMonitor(context, self._thresholds)
        self._waiting, self._switched = None, None

    def _start_afresh(self) -> None:
        self._slow = SlowPickup(self._thresholds, self.metering.is_current)
        self._ct_supervision = CtSupervision(self._context)
        self._standing = []
        self._slot: int | None = None
        self._detector = DeltaDetector(self._thresholds, self.metering.is_current, self._context.model)
        self._model_supervision = ModelSupervision(self._context)
        self._disturbances: list[Disturbance] = []
        self._disturbed_until_ns = 0
        self._switched = None
        self._starter = Starter(self._context, self._detector, self._windows)
        self._startup = Startup(self._context)
        self._operating_point.interrupt()

    def _follow_standing(self, frame: Frame, window_ns: int) -> None:
        """Ends the standing faults that this frame shows to be over. Their end is no new disturbance."""
        standing = [fault for fault in self._standing if not fault.has_ended(frame)]
        if len(standing) < len(self._standing):
            self._disturbances = [each for each in self._disturbances if each.had_fault]
            self._detector.settle(frame.time_ns + window_ns // 2)
        self._standing = standing

    def _run_elements(self, snapshot: Snapshot, frame: Frame, raw: np.ndarray) -> None:
        """All that follows the trip path: advances each disturbance, looks for a new one, or else supervises."""
        context, detector, time_ns = self._context, self._detector, frame.time_ns
        if not self._startup.is_over and self._start_in_mid_fault(frame):
            return
        if self._windows.recognise(self._thresholds, detector.rad_per_s):
            self._reclassify_with_m_class(snapshot)
        busy = bool(self._disturbances)
        if busy:
            self._scheduler.work(self._disturbances, self._standing_lines)
        for disturbance in list(self._disturbances):
            if disturbance.outcome:
                self._disturbances.remove(disturbance)
                self._standing += [StandingFault(context, fault) for fault in disturbance.standing]
                if not disturbance.may_be_growing:
                    self._slow.forget()
                if disturbance.outcome == "swing":
                    detector.start_swing()
                    context.alarms.begin(time_ns, "power_swing", "The grid is swinging. Only a sudden change picks up.")
                else:
                    detector.settle(time_ns)
                    self._switched = None if disturbance.had_fault else disturbance.area
        if busy and (context.areas.covers_all or not self._disturbances):
            return
        if (levels := detector.levels(learning=not busy)) is not None:
            self._pick_up(levels)
        elif not busy and not detector.swinging:
            context.alarms.end(time_ns, "power_swing")
            if self._standing:  # these checks are for a sound grid
                return
            if switched := self._switched:
                self._switched = None
                self._model_supervision.after_switching(frame, switched)
            elif self._model_supervision.is_due(time_ns):
                context.topology.update(frame.phasors, snapshot.closed)
                self._model_supervision.check(frame, raw)
            elif self._estimates_operating_point(frame, snapshot):
                pass
            elif self._slot != (slot := time_ns // SETTINGS.slow_elements_ns):
                self._slot = slot
                if self._ct_supervision.has_suspects:  # a line that has no current may simply be open
                    context.topology.update(frame.phasors, snapshot.closed)
                self._run_slow_elements(frame, raw)

    def _estimates_operating_point(self, frame: Frame, snapshot: Snapshot) -> bool:
        """Not while a CT is suspected: two exchanged currents can look just like a line that is out."""
        if self._ct_supervision.has_suspects:
            self._operating_point.interrupt()
            return False
        return self._operating_point.work(frame, lambda: self._context.topology.update(frame.phasors, snapshot.closed))

    def _run_slow_elements(self, frame: Frame, raw: np.ndarray) -> None:
        self._ct_supervision.watch(frame, raw, self._windows.window_ns)
        if (levels := self._slow.levels(frame)) is not None:
            self._pick_up(levels)
        elif self._slow.wants_memory(frame):
            steady, _ = self._detector.split(int(self._windows.window_ns.max()))
            if len(steady) >= SETTINGS.least_memory_frames:
                self._slow.remember(steady)

    def _pick_up(self, levels: Floats) -> None:
        disturbances, windows_ns = self._disturbances, self._windows.window_ns
        if len(disturbances) >= SETTINGS.max_disturbances or not (bus := self._starter.centre(levels, disturbances)):
            return
        steady, since = self._detector.split(int(windows_ns.max()))
        if not since:
            return
        area, held = self._starter.area_around(bus, steady), self._slow.before_growth(steady)
        if not self._standing:
            self._ct_supervision.check_before(held, windows_ns, area)
        fault_id = derived_id("fault", since[-1].time_ns, bus if disturbances else None)
        disturbances.append(self._starter.at_pickup(area, held, since, held is not steady, fault_id))
        self._scheduler.count_start()
        self._last_pickup = bus, fault_id
        self._operating_point.interrupt()
        self._windows.watch(since[-1].time_ns, area.rows)
        self._startup.end(since[-1].time_ns)

    def _start_in_mid_fault(self, frame: Frame) -> bool:
        """For the first frames of the data. True while they show a fault, and so are no pre-fault values."""
        startup, windows_ns = self._startup, self._windows.window_ns
        was_in_fault, line = startup.in_fault, startup.faulted_line(frame, windows_ns)
        if line:
            self._disturbances.append(self._starter.in_mid_fault(line, derived_id("fault", frame.time_ns, None)))
            startup.end(frame.time_ns)
        elif was_in_fault and not startup.in_fault:
            self._detector.settle(frame.time_ns + int(windows_ns.max()))
        return bool(line) or was_in_fault or startup.in_fault

    def _reclassify_with_m_class(self, snapshot: Snapshot) -> None:
        """An undeclared M-class device has picked up too early. All that has been concluded since is withdrawn."""
        context, time_ns, (bus, fault_id) = self._context, snapshot.time_ns, self._last_pickup
        if any(each.has_tripped for each in self._disturbances):
            return
        self._disturbances = [each for each in self._disturbances if each.id != fault_id]
        context.alarms.end_for_fault(time_ns, fault_id)
        context.alarms.end(time_ns, "unexplained", fault_id=fault_id)
        context.devices.release_since(time_ns, time_ns - WINDOWS.watched_ns)
        self._windows.choose(snapshot.window_ns)
        self._disturbances.append(self._starter.again(bus, fault_id))


def _wiring(metering: Metering) -> tuple[object, ...]:
    """All that gives a snapshot's rows their meaning."""
    names, hertz = [device.name for device in metering.devices], metering.setup.grid.frequency_hz
    return names, metering.points, metering.contacts, metering.nominal_volts.tolist(), hertz
