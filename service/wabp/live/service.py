"""The live service: inputs, the pipeline and outputs on one event loop."""

import asyncio
import gc
import logging
import time
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from wabp.common.timestamps import SECOND_NS
from wabp.config import Setup
from wabp.engine.pipeline import Pipeline
from wabp.errors import InputError
from wabp.events import Alarm, Event, Heartbeat, Trip, derived_id
from wabp.inputs.base import Input, Wiring
from wabp.inputs.registry import make_inputs
from wabp.live.control.blocks import Blocks
from wabp.live.control.commands import Commands
from wabp.live.control.reload import Reloader
from wabp.live.control_centre import follow_control_centre
from wabp.live.late_trips import LateTrips
from wabp.live.memory import avoid_memory_pauses
from wabp.live.record_folder import record_folders
from wabp.live.repeats import RepeatFilter
from wabp.live.systemd import SystemdNotifier
from wabp.measure.metering import Metering
from wabp.measure.offer import Delivery
from wabp.measure.snapshot import Notice, Snapshot
from wabp.outputs.hub import Hub, Reconfigurable
from wabp.outputs.line_states import without_data
from wabp.outputs.summary import summary

if TYPE_CHECKING:
    from wabp.hmi.host import Hmi

HEARTBEAT_S = 1.0
_POLL_S = 0.001
_NEXT_FRAME_S = 0.05  # the longest wait for a frame: over the interval at 25 a second
_WARM_S = 0.001  # five times what working out a trip takes, so that a frame seldom waits for that
_HAND_OVER_S = 0.0001  # ZeroMQ sends from a thread of its own, which often waits for this core
_ASSESSING_PAUSE_FACTOR = 3  # times a step's duration, so that the trial faults take a quarter of a core

log = logging.getLogger("wabp.service")  # JSON logs give this name, and users filter by it


def all_inputs(wiring: Wiring) -> list[Input]:
    return [*make_inputs(wiring), *record_folders(wiring)]


class Service:
    """`run` serves until it is cancelled. The callbacks come after the outputs, and must return at once.

    Given the path of its config, it keeps blocks, and takes commands and SIGHUP.
    """

    def __init__(
        self,
        setup: Setup,
        on_event: Callable[[Event], None] | None = None,
        on_snapshot: Callable[[Snapshot], None] | None = None,
        inputs: Callable[[Wiring], list[Input]] = all_inputs,
        config: Path | None = None,
    ) -> None:
        self.ready = asyncio.Event()  # the outputs are open
        self.hmi: Hmi | None = None
        if setup.config.outputs.hmi:
            from wabp.hmi import host

            self.hmi = host.Hmi(setup)
        self.hub = Hub(setup, [self.hmi] if self.hmi else [])
        metering = Metering(setup)
        self._repeats = RepeatFilter(lambda event: self._late_trips.take(event))
        self.pipeline = Pipeline(metering, self._repeats.take, self._take_snapshot, time.monotonic_ns)
        self._late_trips: LateTrips = LateTrips(self.pipeline, self._publish, self._is_catching_up)
        self.inputs = inputs(Wiring(metering, self._deliver, self._publish))
        if not self.inputs:
            raise InputError("it has no `inputs` to serve")
        self._on_event, self._on_snapshot = on_event, on_snapshot
        self._observers = [one.observe for one in self.inputs if type(one).observe is not Input.observe]
        self._unlogged: deque[Event] = deque()
        self._timer: asyncio.TimerHandle | None = None
        self._timer_ns = 0
        self._blocks: Blocks | None = None
        self._commands: Commands | None = None
        if config:
            path = setup.folder / (setup.config.blocks_file or f"{config.stem}.blocks.json")
            self._blocks = Blocks(path, self.pipeline)
            reloader = Reloader(config, self.pipeline, self.hub, self._reconfigure_inputs)
            self._commands = Commands(config, self._blocks, reloader)

    async def run(self) -> None:
        self._loop = asyncio.get_running_loop()
        async with self.hub:
            self._repeats.remember(self.hub.earlier_events)
            self._announce()
            self.ready.set()
            try:
                async with asyncio.TaskGroup() as tasks:
                    tasks.create_task(self._beat())
                    tasks.create_task(self._assess_lines())
                    tasks.create_task(follow_control_centre(self.pipeline))
                    if self._commands:
                        tasks.create_task(self._commands.run())
                    for one in self.inputs:
                        tasks.create_task(one.run())
            except BaseExceptionGroup as group:
                raise first_error(group) from None
            finally:
                if self._timer:
                    self._timer.cancel()
                self.pipeline.finish()
                self._late_trips.close()
                self._log_events()

    def _announce(self) -> None:
        devices, names = len(self.pipeline.metering.devices), ", ".join(one.name for one in self.inputs)
        log.info("serving %d device(s) from %s", devices, names)
        if self.hub.address:
            log.info("events are published on %s", self.hub.address)
        if self.hmi:
            log.info("the HMI is at %s", self.hmi.url)
        if self._blocks and self._blocks.all:
            log.warning("%s", self._blocks.listing())
        for line in sorted(self.pipeline.blocked.keys() - self.pipeline.metering.setup.grid.line.keys()):
            message = f"Line {line} is blocked, but the grid no longer has it. If it was renamed, block it again."
            self.pipeline.announce(Notice("line_blocked", False, message))

    def _reconfigure_inputs(self, setup: Setup) -> None:
        for one in self.inputs:
            if isinstance(one, Reconfigurable):
                one.reconfigure(setup)

    def _deliver(self, item: Delivery) -> None:
        pipeline = self.pipeline
        snapshots, started_s = pipeline.snapshots, time.perf_counter()
        pipeline.push(item)
        if self.hmi and pipeline.snapshots > snapshots:
            self.hmi.observe_latency(time.perf_counter() - started_s)
        if pipeline.snapshots > snapshots and pipeline.engine.may_trip_next_frame:
            self._loop.call_soon(self._busy_poll, pipeline.snapshots, time.monotonic() + _NEXT_FRAME_S, 0)
        self._arm()

    def _busy_poll(self, snapshots: int, until_s: float, warm_until_s: float) -> None:
        """Keeps the loop awake until the next frame, and keeps working out the coming trips without sending them.

        A core that has slept, and code that has left its cache, are several times slower at first.
        """
        if self.pipeline.snapshots == snapshots and (now_s := time.monotonic()) < until_s:
            if now_s > warm_until_s:
                warm_until_s = now_s + _WARM_S
                for trip in self.pipeline.coming_trips():
                    trip.model_dump_json()
            self._loop.call_soon(self._busy_poll, snapshots, until_s, warm_until_s)

    def _take_snapshot(self, snapshot: Snapshot) -> None:
        self._late_trips.record(snapshot)
        self._record(snapshot)

    def _record(self, snapshot: Snapshot) -> None:
        self.hub.record(snapshot, self.pipeline.conditions_before)
        if self._on_snapshot:
            self._on_snapshot(snapshot)

    def _publish(self, event: Event) -> None:
        self.hub.publish(event)
        if isinstance(event, Trip):
            time.sleep(_HAND_OVER_S)
        for observe in self._observers:
            observe(event)
        if self._on_event:
            self._on_event(event)
        if not isinstance(event, Heartbeat):
            if not self._unlogged:
                self._loop.call_later(0.005, self._log_events)  # the subscriber may need this core first
            self._unlogged.append(event)

    def _log_events(self) -> None:
        while self._unlogged:
            log_event(self._unlogged.popleft())

    def _arm(self) -> None:
        """A deadline that has only moved later costs nothing here: the timer finds that out when it fires."""
        deadline_ns = self.pipeline.deadline_ns
        if deadline_ns is not None and (self._timer is None or deadline_ns < self._timer_ns):
            if self._timer:
                self._timer.cancel()
            self._timer_ns = deadline_ns
            self._timer = self._loop.call_later(max(deadline_ns - time.monotonic_ns(), 0) / SECOND_NS, self._poll)

    def _poll(self) -> None:
        """If this process was held up, what it waits for may be in a socket: the loop reads those first."""
        self._timer = self._loop.call_later(_POLL_S, self._expire, time.monotonic_ns(), self.pipeline.snapshots)

    def _expire(self, now_ns: int, snapshots: int) -> None:
        self._timer = None
        if not self._is_catching_up(snapshots):
            self.pipeline.expire(now_ns)
        self._arm()

    def _is_catching_up(self, snapshots: int) -> bool:
        """TCP gives a backlog a window at a time, so small streams run ahead. None is late while instants fill."""
        return self.pipeline.snapshots > snapshots

    async def _assess_lines(self) -> None:
        while True:
            started_s = time.monotonic()
            has_more = self.pipeline.assess_lines()
            await asyncio.sleep(
                _ASSESSING_PAUSE_FACTOR * (time.monotonic() - started_s) if has_more else HEARTBEAT_S / 2
            )

    async def _let_trips_pass(self) -> None:
        """A large grid's heartbeat takes milliseconds, for which a trip should not wait."""
        until_s = time.monotonic() + _NEXT_FRAME_S
        while self.pipeline.engine.may_trip_next_frame and time.monotonic() < until_s:
            await asyncio.sleep(_POLL_S)

    async def _beat(self) -> None:
        pipeline, run_id, snapshots = self.pipeline, time.time_ns(), 0
        while True:
            await asyncio.sleep(HEARTBEAT_S)
            await self._let_trips_pass()
            now_s = time.monotonic()
            if self._timer is None:
                pipeline.expire(time.monotonic_ns())
            stale, lines = pipeline.snapshots == snapshots, pipeline.engine.line_health()
            zones = pipeline.engine.zone_health(lines)
            heartbeat = Heartbeat.at(
                pipeline.time_ns,
                inputs=[one.health(pipeline.lost[one.name]) for one in self.inputs],
                zones=[zone.model_copy(update={"state": "blind"}) for zone in zones] if stale else zones,
                lines=without_data(pipeline.metering.setup.grid.line) if stale else lines,
                blocks=self._blocks.all if self._blocks else [],
                devices_down=pipeline.engine.devices_down(),
                stale=stale,
                no_data_yet=not pipeline.snapshots,
            )
            # While no data comes the time stands still, and cannot tell two heartbeats apart.
            self._publish(heartbeat.model_copy(update={"id": derived_id(run_id, now_s)}) if stale else heartbeat)
            snapshots = pipeline.snapshots
            gc.collect(1)


def log_event(event: Event) -> None:
    is_urgent = isinstance(event, Trip) or (isinstance(event, Alarm) and event.active)
    level = logging.WARNING if is_urgent else logging.DEBUG if event.type == "pickup" else logging.INFO
    if log.isEnabledFor(level):
        log.log(level, "%s: %s", event.type, summary(event), extra={"event": event.model_dump(mode="json")})


def first_error(error: BaseException) -> BaseException:
    return first_error(error.exceptions[0]) if isinstance(error, BaseExceptionGroup) else error


async def serve(setup: Setup, config: Path | None = None) -> None:
    """The service as the only work of its process."""
    service = Service(setup, on_event=SystemdNotifier().take, config=config)
    avoid_memory_pauses()
    try:
        await service.run()
    finally:
        if service.ready.is_set():
            log.info("stopped")
