"""The concentrator and the engine together: readings in, events out. `serve` and `analyze` both run it."""

import logging
import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

from wabp.common.latch import Latch
from wabp.common.timestamps import SECOND_NS
from wabp.config import Setup
from wabp.engine.engine import Engine
from wabp.errors import some_names
from wabp.events import Alarm, Emit, Event, Trip, derived_id
from wabp.measure.concentrator import Concentrator
from wabp.measure.metering import Metering
from wabp.measure.offer import MAX_LISTED, Delivery, Offer
from wabp.measure.positions import HeldPositions
from wabp.measure.snapshot import Notice, Reading, Snapshot
from wabp.model.conditions import EstimatorCase, PlannedOutage
from wabp.transport.damping import AlarmDamper


@dataclass(frozen=True)
class PipelineSettings:
    """The pipeline's alarms."""

    device_check_after_ns: int = 2 * SECOND_NS  # in which the other streams can describe themselves
    max_offered_stations: int = 2**16  # names that are kept for a message: more is no real stream
    recovered_after_ns: int = 5 * SECOND_NS  # of data with no further failure
    # The most that one snapshot runs a timer down, so that a jump in the stamps does not.
    max_step_ns: int = SECOND_NS // 10


SETTINGS = PipelineSettings()

log = logging.getLogger(__name__)


class Pipeline:
    """Takes readings, aligns them, steps the engine, and publishes the inputs' notices as alarms.

    Give a monotonic clock for live data, and call `expire` at `deadline_ns`. on_snapshot follows the engine.
    """

    def __init__(
        self,
        metering: Metering,
        emit: Emit,
        on_snapshot: Callable[[Snapshot], None] | None = None,
        clock: Callable[[], int] | None = None,
    ) -> None:
        self.metering = metering
        self._damper = AlarmDamper(emit)
        self._data_ns = 0  # the time that the stamps have covered so far, which times the damping
        self.engine = Engine(metering, self._emit)
        self.newest_ns: int | None = None  # of the last snapshot
        self.snapshots = 0
        self.conditions_before = self.engine.conditions  # the engine's, just before the last snapshot
        self.before_step: Callable[[], None] | None = None  # called when `newest_ns` is that of the coming snapshot
        self._on_snapshot, self._clock = on_snapshot, clock
        self._concentrator = Concentrator(metering, self._step, self._pause, self._notify, clock)
        self._positions = HeldPositions()
        self._alarms: Latch[tuple[str, str | None, str | None], str] = Latch()  # with their messages
        self._early_notices: list[Notice] = []
        self._hint_ns: int | None = None  # a stamp for alarms that come before any snapshot
        self._is_paused = True
        self._returned_ns: int | None = None  # of a frame that has come in a pause, and is in no snapshot yet
        self._stations: dict[str, None] = {}
        self._offered: set[int] = set()
        self._missing: set[int] = set()
        self._device_check_in_ns: int | None = None
        self._offered_at_ns = 0  # by the clock
        self._recovered_in_ns: int | None = None
        # What the engine was last given, for one that starts afresh.
        self._case: EstimatorCase | None = None
        self._outages: Sequence[PlannedOutage] = ()
        self.blocked: Mapping[str, str] = {}
        self._is_withholding = False

    @property
    def lost(self) -> Counter[str]:
        """Readings that never came or could not be used, by input."""
        return self._concentrator.lost

    @property
    def deadline_ns(self) -> int | None:
        return self._concentrator.deadline_ns

    @property
    def time_ns(self) -> int:
        """The time for an event that no measurement caused. It is the wall clock only if no frame has ever come."""
        return self._returned_ns or self.newest_ns or self._hint_ns or (time.time_ns() if self._clock else 0)

    def push(self, item: Delivery) -> None:
        if isinstance(item, Reading):
            if item.feed.rate_hz:
                if self._is_paused:
                    self._returned_ns = item.time_ns
                self._concentrator.push(item)
            else:
                self._positions.take(item)
        elif isinstance(item, Offer):
            self._take_offer(item)
        else:
            self._notify(item)

    def offer_case(self, case: EstimatorCase) -> None:
        self._case = case
        self._guarded(lambda: self.engine.offer_case(case))

    def plan_outages(self, outages: Sequence[PlannedOutage]) -> None:
        self._outages = outages
        self._guarded(lambda: self.engine.plan_outages(outages))

    def block(self, lines: Mapping[str, str]) -> None:
        self.blocked = lines
        self.engine.block(lines)

    def reconfigure(self, setup: Setup) -> None:
        """For an engine that is idle. Raises InputError, and changes nothing, unless the devices are the same."""
        has_new_grid = setup.grid != (grid := self.metering.setup.grid)
        self.engine.reconfigure(setup if has_new_grid else replace(setup, grid=grid))
        self.metering = self.engine.metering
        if has_new_grid:  # the case was relative to the old one
            self._case = None

    def announce(self, notice: Notice) -> None:
        """Publishes what happens once and has no end, as an alarm event that was never active."""
        alarm = Alarm.at(self.time_ns, reason=notice.reason, active=False, message=notice.message, input=notice.input)
        self._emit(alarm.model_copy(update={"id": derived_id(alarm.id, notice.message)}))  # the stamps may stand still

    def assess_lines(self) -> bool:
        """As the engine's. A failure in it must not stop protection."""
        try:
            return self.engine.assess_lines()
        except Exception:
            log.exception("a trial fault could not be located")
            return False

    def coming_trips(self) -> list[Trip]:
        """As the engine's. They are never sent, so a failure is left for the next frame to meet."""
        try:
            return self.engine.coming_trips()
        except Exception:
            log.debug("a coming trip could not be worked out", exc_info=True)
            return []

    def expire(self, now_ns: int) -> None:
        self._concentrator.expire(now_ns)
        no_data = self.deadline_ns is None
        if (
            no_data
            and self._device_check_in_ns is not None
            and now_ns > self._offered_at_ns + 2 * SETTINGS.device_check_after_ns
        ):
            self._check_devices()

    def finish(self) -> None:
        """The data has ended."""
        self._concentrator.finish()
        if self._device_check_in_ns is not None and not self._clock:
            self._check_devices()
        self._emit_early_notices()
        self._damper.pass_time(None, self.time_ns)

    def _emit(self, event: Event) -> None:
        self._damper.take(event, self._data_ns)

    def _step(self, snapshot: Snapshot) -> None:
        passed_ns = abs(snapshot.time_ns - (self.newest_ns or snapshot.time_ns))
        step_ns = min(passed_ns, SETTINGS.max_step_ns)
        self.newest_ns, self._returned_ns, self._is_paused = snapshot.time_ns, None, False
        self._data_ns += passed_ns
        self.snapshots += 1
        if self._recovered_in_ns is not None:
            self._recovered_in_ns -= step_ns
        self._positions.apply(snapshot)
        if self.before_step:
            self.before_step()
        self.conditions_before = self.engine.conditions
        try:
            self.engine.step(snapshot)
        except Exception:
            self._recover()
        if self._on_snapshot:
            self._on_snapshot(snapshot)
        if self._early_notices:
            self._emit_early_notices()
        if self._damper.flapping:
            self._damper.pass_time(self._data_ns, snapshot.time_ns)
        if self._device_check_in_ns is not None:
            self._device_check_in_ns -= step_ns
            if self._device_check_in_ns <= 0:
                self._check_devices()
        elif self._missing and not self._missing.isdisjoint(self._concentrator.fed_devices):
            self._check_devices()
        if self._recovered_in_ns is not None and self._recovered_in_ns < 0:
            self._recovered_in_ns = None
            self._notify(Notice("internal_error", False, "the engine runs normally again"))
            if self._is_withholding:
                self._hand_over()

    def _pause(self) -> None:
        self._is_paused = True
        self._guarded(self.engine.finish)

    def _guarded(self, call: Callable[[], None]) -> None:
        try:
            call()
        except Exception:
            self._recover()

    def _recover(self) -> None:
        """Called while an exception is handled. Live, a mistake in the engine must not end protection for good."""
        if not self._clock:
            raise
        log.exception("the engine failed, and starts afresh")
        # The case or the outages may be the cause, so after a second failure they wait until the engine has recovered.
        self._is_withholding = self._recovered_in_ns is not None
        self._recovered_in_ns = SETTINGS.recovered_after_ns
        self._notify(Notice("internal_error", True, "the engine failed and was restarted; the log has the cause"))
        self.engine = Engine(self.metering, self._emit)
        self.engine.block(self.blocked)
        if not self._is_withholding:
            self._hand_over()

    def _hand_over(self) -> None:
        """Gives a new engine the outages and the last case, which it checks against the load again."""
        self._is_withholding = False
        if self._outages:
            self.plan_outages(self._outages)
        if self._case and not self._is_withholding:
            self.offer_case(self._case)

    def _notify(self, notice: Notice) -> None:
        """Only a change is passed on. A new message for an active alarm is one."""
        key = notice.reason, notice.device, notice.input
        if not (self._alarms.restate(key, notice.message) if notice.active else self._alarms.end(key)):
            return
        self._early_notices.append(notice)
        if self._clock or self.newest_ns is not None or self._hint_ns:
            self._emit_early_notices()

    def _emit_early_notices(self) -> None:
        notices, self._early_notices = self._early_notices, []
        for notice in notices:
            keys = {"reason": notice.reason, "active": notice.active, "device": notice.device, "input": notice.input}
            self._emit(Alarm.at(self.time_ns, message=notice.message, **keys))

    def _take_offer(self, offer: Offer) -> None:
        self._hint_ns = offer.time_ns
        if len(self._stations) < SETTINGS.max_offered_stations:
            self._stations |= dict.fromkeys(offer.stations)
        self._offered |= offer.devices
        if self._device_check_in_ns is None:
            self._device_check_in_ns = SETTINGS.device_check_after_ns
            self._offered_at_ns = self._clock() if self._clock else 0

    def _check_devices(self) -> None:
        """Names the devices that no stream has. One that is known by its files is not expected in a stream."""
        self._device_check_in_ns = None
        devices, present = self.metering.devices, self._offered | self._concentrator.fed_devices
        missing = {index for index, device in enumerate(devices) if index not in present and not device.files}
        absent = f"no stream has a station of this name; they have {some_names(self._stations, MAX_LISTED)}"
        for index in sorted(missing ^ self._missing):
            name, active = devices[index].name, index in missing
            self._notify(Notice("device_missing", active, f"{name}: {absent if active else 'it has appeared'}", name))
        self._missing = missing
