"""The state of each line: whether a fault on it would now be tripped, only located, or not seen, and why."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from wabp.common.arrays import Floats, Indices
from wabp.common.pausing import Calculation
from wabp.config.protection import Mode
from wabp.engine.context import Context
from wabp.events import LineHealth, ZoneHealth
from wabp.locate.observability import TrialFault, trial_faults
from wabp.locate.wide_area.measurement_model import MeasurementModel

LineState: TypeAlias = Literal["trippable", "locate_only", "blind"]

REASONS: dict[str, tuple[LineState, str]] = {
    "no_data": ("blind", "No measurements are coming, so a fault would not be seen."),
    "not_yet_protecting": ("blind", "The data began during a fault, and there are no pre-fault values yet."),
    "not_seen": ("blind", "Some faults within the reach would not be detected, or not located."),
    "blocked": ("locate_only", "The line is blocked"),
    "mode_off": ("locate_only", "The line's mode is `off`."),
    "tripping_disabled": ("locate_only", "The estimator `least_squares` never trips."),
    "one_device": ("locate_only", "Only one working device would see a fault, and a trip needs two."),
    "not_singled_out": ("locate_only", "The working devices cannot tell most of its faults from those of a neighbour."),
    "model_mismatch": ("locate_only", "The load does not fit the grid model, and the line has no differential."),
    "may_be_out": ("locate_only", "The line may be out of service, and nothing shows whether it is."),
    "out_of_service": ("locate_only", "The line is out of service, and has no differential."),
    "assessing": ("locate_only", "Trial faults have yet to show what the working devices can tell."),
    "differential": ("trippable", "Sound devices meter every terminal."),
    "wide_area": ("trippable", "The wide-area fit singles the line out."),
    "wide_area_in_part": ("trippable", "The wide-area fit singles the line out, but not for every fault on it."),
}
_NO_FAILURES = (
    "assessing",
    "out_of_service",
    "blocked",
    "mode_off",
    "tripping_disabled",
)  # these leave a zone's state as it is


@dataclass(frozen=True)
class _Assessed:
    """The result of one line's trial faults, which holds while its area is metered and switched as it was."""

    reason: str
    rows: Indices
    lost: NDArray[np.bool_]  # of those rows
    plant: Collection[str]  # the area's branches, sources and shunts
    switched: frozenset[str]  # those that were out or in doubt


class LineHealthMonitor:
    """A line with no differential is judged by trial faults on the model, a step for each call of `assess`."""

    def __init__(self, context: Context, thresholds: Floats) -> None:
        self._context, self._thresholds = context, thresholds
        self._assessed: dict[str, _Assessed] = {}
        self._outdated: dict[str, None] = {}  # in the order in which they are assessed
        self._key: tuple[bytes, frozenset[str], bytes] | None = None
        self._by_differential: set[str] = set()
        self._has_one_device = False
        self._running: Calculation | None = None
        self._zones: tuple[object, list[ZoneHealth]] = (None, [])

    def states(self, windows_ns: NDArray[np.int64], mismatched: Collection[str], blind: str | None) -> list[LineHealth]:
        """`mismatched` lines are where the load does not fit. `blind` is a reason that holds for all."""
        self._follow(windows_ns)
        model, blocks = self._context.model, self._context.conditions.blocked
        blocks = {leg: why for name, why in blocks.items() for leg in model.grid.legs_of.get(name, ())}
        lines: dict[tuple[str, Mode, str], list[str]] = {}
        for name in model.grid.line:
            reason = "blocked" if name in blocks else blind or self._reason(name, name in mismatched)
            ending = f" {blocks[name]}" if name in blocks else ""
            lines.setdefault((reason, model.protection_of(name).mode, ending), []).append(name)
        return [
            LineHealth(state=state, reason=reason, message=message + ending, lines=names, mode=mode)
            for reason, (state, message) in REASONS.items()
            for (found, mode, ending), names in lines.items()
            if found == reason
        ]

    def zones(self, states: Sequence[LineHealth]) -> list[ZoneHealth]:
        """A zone is blind when none of its lines can trip, and degraded when it has lost a boundary."""
        context, lost = self._context, self._context.lost_ends()
        if self._zones[0] != (key := (lost, states)):
            unable = {
                name
                for group in states
                if group.state != "trippable" and group.reason not in _NO_FAILURES
                for name in group.lines
            }
            out = {name for group in states if group.reason == "out_of_service" for name in group.lines}
            found = [
                ZoneHealth(
                    zone=zone.name,
                    state="blind"
                    if (in_service := set(zone.lines) - out) and unable >= in_service
                    else "protected"
                    if context.zones.without(zone, lost) is zone
                    else "degraded",
                )
                for zone in context.zones.zones
                if zone.lines
            ]
            self._zones = key, found
        return self._zones[1]

    def assess(self, windows_ns: NDArray[np.int64]) -> bool:
        """Takes the trial faults one solver's step further, so that no frame waits long. False if none is left."""
        self._follow(windows_ns)
        if self._running is None and self._outdated:
            self._running = Calculation(partial(self._try, next(iter(self._outdated))), lambda _: True)
        running, self._running = self._running, None  # one that raises is not resumed
        if running is not None and not running.resume():
            self._running = running
        return bool(self._outdated)

    def _reason(self, name: str, is_mismatched: bool) -> str:
        context, assessed = self._context, self._assessed.get(name)
        reason = assessed.reason if assessed else "one_device" if self._has_one_device else "assessing"
        reason = "differential" if name in self._by_differential else reason
        if REASONS[reason][0] == "blind":
            return reason
        if context.model.protection_of(name).mode == "off":
            return "mode_off"
        if context.model.protection.estimator != "weighted":
            return "tripping_disabled"
        if reason == "differential":
            return reason
        if name in context.topology.now.out:
            return "out_of_service"
        return "may_be_out" if name in context.topology.doubted else "model_mismatch" if is_mismatched else reason

    def _follow(self, windows_ns: NDArray[np.int64]) -> None:
        """Notes which results no longer hold. Each stands until it is renewed, unless a device has been lost since."""
        context = self._context
        lost, differential = context.devices.lost_points, context.differential
        switched, comparable = self._switched(), differential.comparable(windows_ns)
        if self._key == (key := (lost.tobytes(), switched, comparable.tobytes())):
            return
        self._key, self._running, self._outdated = key, None, {}
        self._has_one_device = len(np.unique(context.metering.device_of[~lost])) < 2
        apart = (differential.devices != differential.devices[:, :1]).any(-1)
        sound = comparable & apart & ~lost[differential.current_rows].any(-1)
        # A fault behind a tap makes a differential too, so there the fit must select the circuit.
        self._by_differential = {
            name
            for name, index in differential.index.items()
            if sound[index] and not differential.circuits[index].tap_pu
        }
        for name in context.model.grid.line:
            if name in self._by_differential:
                continue
            assessed = self._assessed.get(name)
            if assessed and (lost[assessed.rows] & ~assessed.lost).any():
                del self._assessed[name]
            if not (
                assessed
                and (lost[assessed.rows] == assessed.lost).all()
                and switched.intersection(assessed.plant) == assessed.switched
            ):
                self._outdated[name] = None

    def _try(self, name: str) -> None:
        context, now = self._context, self._context.topology.now
        out = now.out.difference(context.model.grid.legs_of[name])
        area: MeasurementModel = context.areas.around(context.model.grid.line[name].from_bus, out)
        lost = context.devices.lost_points[area.rows]
        trials = list(trial_faults(area, name, self._thresholds[area.rows], lost, now.unsure))
        plant = {
            *area.network.branch_index,
            *(each.id for bus in area.network.buses for each in area.model.switched_at(bus)),
        }
        self._assessed[name] = _Assessed(_reason_of(trials), area.rows, lost, plant, self._switched() & plant)
        del self._outdated[name]

    def _switched(self) -> frozenset[str]:
        """All that is out, in doubt, or not as the grid file has it."""
        now, conditions = self._context.topology.now, self._context.conditions
        by_case = conditions.case.in_service if conditions.case else ()
        return now.out.union(now.unsure, by_case, conditions.point.in_service, conditions.point.doubted)


def _reason_of(trials: Collection[TrialFault]) -> str:
    if not all(trial.is_located for trial in trials):
        return "not_seen"
    tripped = sum(trial.names_circuit and trial.devices > 1 for trial in trials)
    if 2 * tripped > len(trials):
        return "wide_area" if tripped == len(trials) else "wide_area_in_part"
    return "one_device" if 2 * sum(trial.devices < 2 for trial in trials) > len(trials) else "not_singled_out"
