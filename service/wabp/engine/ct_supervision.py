"""CT supervision under load: blocks currents that are reversed, on the wrong tap or on the wrong feeder.

A line's standing differential shows such a mistake with no model. The state estimate shows smaller ones, and those of
lines that are metered at one end. It takes in the sum of the currents at each bus.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from wabp.common.arrays import Complexes, Indices, Mask
from wabp.common.timestamps import SECOND_NS
from wabp.elements.differential import SETTINGS as DIFFERENTIAL
from wabp.elements.prefault import Frame
from wabp.engine.context import Context
from wabp.engine.model_supervision import SETTINGS as MODEL_SUPERVISION
from wabp.engine.model_supervision import load_state, neighbourhood
from wabp.locate.bad_data.single_errors import SETTINGS as SINGLE_ERROR
from wabp.locate.wide_area.measurement_model import MeasurementModel
from wabp.locate.wide_area.prefault_state import SETTINGS as STATE


@dataclass(frozen=True)
class CtSupervisionSettings:
    """What shows a CT to be wrongly wired."""

    every_ns: int = SECOND_NS // 2  # between checks: a mistake is blocked within a second of the start
    by_model_checks: int = 4  # one in so many also uses the state estimate, which is slower
    clearly_worse_chi2: float = 10.0  # odds of about 150 to 1
    clearly_better_chi2: float = 15.0  # than the wiring as configured, which is far likelier to begin with
    good_misfit: float = 1.1  # the load fits within the stated errors
    # A reading within these times the truth is not taken for a wiring mistake.
    ratio_limits: tuple[float, float] = (0.8, 1.25)
    max_suspected: int = 4  # currents that are tried, each with a state estimate
    reset_ratio: float = 0.7  # of the standing differential's pickup: hysteresis
    least_points: int = 3  # with fewer, none can be checked against the rest


SETTINGS = CtSupervisionSettings()


class CtSupervision:
    """The checks of CT wiring. A mistake must show in two in a row, or in all the frames before a disturbance."""

    def __init__(self, context: Context) -> None:
        self._context = context
        differential, metering = context.differential, context.metering
        self._lines = np.arange(len(differential.names))
        self._buses = list(dict.fromkeys(point.bus for point in metering.points if point.branch))
        self._slot: int | None = None
        self._checks = 0
        self._standing: Mask = np.zeros(len(self._lines), bool)
        self._doubted: tuple[str, list[int]] | None = None  # a check's bus, and the currents that it suspected

    @property
    def has_suspects(self) -> bool:
        """One check has shown a wiring mistake, and the next is awaited."""
        return self._doubted is not None

    def watch(self, frame: Frame, raw: Complexes, windows_ns: NDArray[np.int64]) -> None:
        """Runs the checks that are due, on a steady frame. `raw` has the blocked points left in."""
        if self._slot == (slot := frame.time_ns // SETTINGS.every_ns):
            return
        self._slot, self._checks = slot, self._checks + 1
        standing = self._has_standing_differential(frame, windows_ns)
        self._block_lines(frame, self._lines[standing & self._standing])
        self._standing = standing
        if self._buses and (self._doubted or self._checks == 1 or slot % SETTINGS.by_model_checks == 0):
            bus = (
                self._doubted[0] if self._doubted else self._buses[slot // SETTINGS.by_model_checks % len(self._buses)]
            )
            rows, outages = self._ruled_out(bus, frame.phasors)
            if any(self._context.conditions.is_said_to_be_out(line, frame.time_ns) for line in outages):
                rows = []
            confirmed = self._doubted is not None and bool({*rows} & {*self._doubted[1]})
            self._doubted = (bus, rows) if rows and not self._doubted else None
            if confirmed:
                self._block_ruled_out(frame.time_ns, rows, outages)
        if slot % SETTINGS.by_model_checks == 1:
            self._release_corrected(frame, raw, slot // SETTINGS.by_model_checks)

    def check_before(self, steady: Sequence[Frame], windows_ns: NDArray[np.int64], area: MeasurementModel) -> None:
        """Checks the frames before a disturbance, which may have come sooner than two checks."""
        if len(self._lines) and len(steady) > 2:
            first, last = (self._has_standing_differential(frame, windows_ns) for frame in (steady[0], steady[-1]))
            in_area = np.isin(self._context.differential.current_rows[:, 0], area.rows)
            self._block_lines(steady[-1], self._lines[first & last & in_area])

    def _has_standing_differential(self, frame: Frame, windows_ns: NDArray[np.int64]) -> Mask:
        differential = self._context.differential
        lost = self._context.devices.lost_points[differential.current_rows].any(-1)
        return (differential.standing(frame.phasors, self._lines) >= 1) & differential.comparable(windows_ns) & ~lost

    def _block_lines(self, frame: Frame, lines: Indices) -> None:
        """For each standing differential, blocks two exchanged feeders, the end that is ruled out, or both ends."""
        context = self._context
        pairs = context.differential.current_rows[lines]
        suspected: list[int] = []
        for line, padded in zip(lines, pairs, strict=True):
            rows = padded[: context.differential.counts[line]]
            if exchanged := context.differential.exchanged(frame.phasors, line, context.differential.standing):
                suspected += exchanged
                continue
            legs = list(context.differential.circuits[line].lines)
            area, chosen = neighbourhood(context, context.metering.points[rows[0]].bus, frame.phasors, legs)
            chosen = chosen & ~np.isin(area.rows, pairs)
            chi2 = [load_state(context, area, chosen | (area.rows == row), frame.phasors, legs).chi2 for row in rows]
            bad = np.array(chi2) > min(chi2) + SETTINGS.clearly_worse_chi2 * max(1, min(chi2) / (2 * chosen.sum() + 2))
            suspected += (rows[bad] if bad.any() else rows).tolist()
        context.devices.block(frame.time_ns, np.array(suspected, np.intp), "ct_wiring")

    def _block_ruled_out(self, time_ns: int, rows: list[int], outages: list[str]) -> None:
        """Where an outage explains the load as well, neither those currents nor those lines are relied on."""
        context = self._context
        remark = f" The cause may instead be that line {' or '.join(outages)} is out." if outages else ""
        context.devices.block(time_ns, np.array(rows), "ct_wiring", remark)
        context.topology.doubt(int(context.metering.device_of[rows[0]]), outages)

    def _ruled_out(self, bus: str, phasors: Complexes) -> tuple[list[int], list[str]]:
        """The currents of the one mistake that explains a load that does not fit, and the outages that would too."""
        context, out = self._context, self._context.topology.now.out
        area, chosen = neighbourhood(context, bus, phasors)
        if (
            chosen.sum() < SETTINGS.least_points
            or (state := load_state(context, area, chosen, phasors)).misfit < SETTINGS.good_misfit
        ):
            return [], []
        explained = state.explained_by_ratios(SINGLE_ERROR.any_ratio_share) * area.is_current[chosen]
        likely = explained >= max(np.sort(explained)[-SETTINGS.max_suspected :][0], SETTINGS.clearly_worse_chi2 / 2)
        # The load level is not followed while a channel is bad, so the model may be off even with that put right.
        limit = MODEL_SUPERVISION.good_misfit if state.misfit > STATE.max_load_misfit else SETTINGS.good_misfit
        fits = [
            (found.chi2, suspected)
            for suspected, corrected in self._corrected(phasors, area.rows[chosen], state.ratio_errors(), likely)
            if (found := load_state(context, area, chosen, corrected)).misfit < limit
        ]
        if not fits or (least := min(fits)[0]) > state.chi2 - SETTINGS.clearly_better_chi2:
            return [], []
        rows = sorted(
            {row for chi2, suspected in fits if chi2 < least + SETTINGS.clearly_worse_chi2 for row in suspected}
        )
        outages = {
            line: load_state(context, context.areas.switched(area, out | {line}), chosen, phasors, [line]).chi2
            for line in state.lines_that_may_be_out()
        }
        if (
            len({*context.metering.device_of[rows]}) > 1
            or min(outages.values(), default=np.inf) < least - SETTINGS.clearly_worse_chi2
        ):
            return [], []
        return rows, [line for line, chi2 in outages.items() if chi2 < least + SETTINGS.clearly_worse_chi2]

    def _corrected(
        self, phasors: Complexes, rows: Indices, errors: np.ndarray, likely: Mask
    ) -> Iterator[tuple[list[int], Complexes]]:
        """The frame with one current's ratio put right, or with two of a device's currents exchanged."""
        low, high = SETTINGS.ratio_limits
        for row, error in zip(rows[likely].tolist(), errors[likely], strict=True):
            if not low < 1 - error < high:
                corrected = phasors.copy()
                corrected[row] *= 1 - error
                yield [row], corrected
        metering = self._context.metering
        for pair in itertools.combinations(rows[metering.is_current[rows]].tolist(), 2):
            if metering.device_of[pair[0]] == metering.device_of[pair[1]] and np.isin(pair, rows[likely]).any():
                corrected = phasors.copy()
                corrected[list(pair)] = phasors[list(pair[::-1])]
                yield list(pair), corrected

    def _release_corrected(self, frame: Frame, raw: Complexes, turn: int) -> None:
        """Takes one device's currents back if, under load, they no longer show the mistake."""
        context, differential = self._context, self._context.differential
        devices = sorted(device for device, block in context.devices.blocked.items() if block.reason == "ct_wiring")
        if not devices:
            return
        device = devices[turn % len(devices)]
        rows = context.devices.blocked[device].rows
        lines = self._lines[np.isin(differential.current_rows, rows).any(-1)]
        loaded = (
            np.abs(raw[differential.current_rows[lines]]).max((1, 2))
            > DIFFERENTIAL.proving_load_pickups * differential.least_pu[lines]
        )
        corrected = bool(loaded.all() and (differential.standing(raw, lines) < SETTINGS.reset_ratio).all())
        if corrected:
            phasors = frame.phasors.copy()
            phasors[rows] = raw[rows]
            area, chosen = neighbourhood(context, context.metering.devices[device].bus, phasors)
            unsure = list(context.topology.now.unsure)
            without, with_them = (
                load_state(context, area, each, phasors, unsure)
                for each in (chosen & ~np.isin(area.rows, rows), chosen)
            )
            corrected = not np.isnan(raw[rows]).any() and with_them.chi2 < without.chi2 + SETTINGS.clearly_worse_chi2
        if corrected:
            context.devices.release(frame.time_ns, device)
            context.topology.doubt(device, [])
