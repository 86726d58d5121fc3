"""The two ways to know that a fault persists, and which ends feed it: a line's differential, or the wide-area fit."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from itertools import chain, repeat

import numpy as np

from wabp.common.arrays import Complexes
from wabp.common.timestamps import MILLISECOND_NS
from wabp.elements.differential import SETTINGS as DIFFERENTIAL
from wabp.elements.edge_time import time_in_state_ns
from wabp.elements.fault_detectors import SETTINGS as FAULT_DETECTOR
from wabp.elements.history import FrameHistory, SuperimposedFrame
from wabp.engine.metered_lines import MeteredLines
from wabp.engine.teed_terminals import TeedTerminals
from wabp.events import FaultType
from wabp.locate.wide_area.assessment import AreaAssessment, FittedCandidate
from wabp.locate.wide_area.tracking import SETTINGS as TRACKING
from wabp.locate.wide_area.tracking import TrackedState
from wabp.model.circuit import Element
from wabp.scheme.quantities import OperatingQuantities


@dataclass(frozen=True)
class RouteSettings:
    """What shows that a fault persists, has ended, or is fed from an end."""

    reclosing_ns: int = 150 * MILLISECOND_NS  # no line is opened and closed again in less
    interrupted_share: float = 0.5  # of an end's current a cycle before: with less, it is being interrupted
    # The most that a differential current may move in a cycle, in a frame that gives its type.
    steady_share: float = 0.25
    earthed_share: float = 0.3  # of the largest phase's current: with less to earth, the first fit's type stands
    ended_probability: float = 0.1  # a fault that is less likely is over
    later_frame_share: float = 0.7  # a later frame shares the errors of the first, so it is not fresh evidence in full
    open_end_probability: float = 0.9  # a frame narrows the candidates only if it so surely has an end open
    same_state_share: float = 0.2  # of the superimposed phasors: a breaker's opening moves them by more
    unrefuted_probability: float = 0.02  # the least for a candidate that still fits, so that priors name no line
    poor_misfit: float = 0.9  # half as much again as a true state's. Only the surest end then counts as feeding


SETTINGS = RouteSettings()


def _may_have_reclosed(history: FrameHistory, seen_ns: int, frame: SuperimposedFrame) -> bool:
    """Whether a fault that was last seen then has been out of sight for long enough."""
    return frame.time_ns - seen_ns > SETTINGS.reclosing_ns + history.interval_ns


class DifferentialRoute:
    """The scheme's operating quantities for a circuit that is metered at every terminal, from its differential."""

    def __init__(self, history: FrameHistory, metered: MeteredLines, line: str, first: SuperimposedFrame) -> None:
        self._history, self._metered = history, metered
        self.line = line
        self._first_ns = first.time_ns
        self.seen_ns = first.time_ns  # the last frame that was whole and operated
        self.fed_until_ns = 0  # the last frame whose voltages showed the fault, though the differential did not
        self.still_buses: Collection[str] = ()  # the terminals whose devices have not moved at all while others have

    def take_interruption(self, frame: SuperimposedFrame) -> bool:
        """Whether the fault is back after so long that the line may have been reclosed."""
        now = self._metered.at(self.line, frame.time_ns)
        if not now or now.ratio.max() < DIFFERENTIAL.dropout_ratio:
            return False
        interrupted, self.seen_ns = _may_have_reclosed(self._history, self.seen_ns, frame), frame.time_ns
        return interrupted

    def assess(self, frame: SuperimposedFrame, fault: OperatingQuantities) -> OperatingQuantities:
        """Adds this frame's differential, and what each end feeds."""
        fault = fault._replace(by_differential=True)
        now = self._metered.at(self.line, frame.time_ns)
        earlier = self._metered.before(self.line, self._history.before(frame.time_ns).time_ns)
        if not (now and earlier):
            return fault
        faulted = now.ratio >= min(now.ratio.max(), 1)
        size_pu, ends_pu = np.abs(now.differential).max(), np.abs(now.ends[:, faulted]).max(-1)
        pickup_pu = max(self._metered.least_pu(self.line) / 2, FAULT_DETECTOR.feeding_share * size_pu)
        # A current that has fallen by half in a cycle is being interrupted.
        feeding = np.where(
            ends_pu < np.abs(earlier.ends[:, faulted]).max(-1) * SETTINGS.interrupted_share, 0, ends_pu / pickup_pu
        )
        return fault._replace(
            terminals=tuple(t._replace(feeding_ratio=f) for t, f in zip(fault.terminals, feeding, strict=True)),
            frames_with_fault=1 + int(earlier.ratio.max() >= 1),
            differential_ratio=float(now.ratio.max()),
            differential_trend=float(size_pu / (np.abs(earlier.differential).max() + 1e-9)),
        )

    def end_currents(self, frame: SuperimposedFrame) -> Complexes | None:
        now = self._metered.at(self.line, frame.time_ns)
        return now.ends if now else None

    def fault_type(self, frame: SuperimposedFrame) -> FaultType | None:
        """The present type, if two steady frames agree on it."""
        frames = [self._metered.at(self.line, each.time_ns) for each in (frame, self._history.before(frame.time_ns))]
        now, earlier = frames
        if not (now and earlier and min(now.ratio.max(), earlier.ratio.max()) >= 1):
            return None
        steady = (
            np.abs(now.differential - earlier.differential).max()
            < SETTINGS.steady_share * np.abs(now.differential).max()
        )
        found = self._metered.fault_type(self.line, now)
        to_earth = abs(now.differential.sum()) > SETTINGS.earthed_share * np.abs(now.differential).max()
        steady &= to_earth or not (found and found.endswith("G"))
        return found if steady and found == self._metered.fault_type(self.line, earlier) else None

    def ended_ns(self, frame: SuperimposedFrame) -> int | None:
        """When the fault current ended, if this frame shows that it has: the middle of its last fall."""
        now = self._metered.at(self.line, frame.time_ns)
        if not now or now.ratio.max() >= DIFFERENTIAL.dropout_ratio:
            return None
        since_ns = max(self.seen_ns - self._history.window_ns // 2, self._first_ns)
        sizes = {
            each.time_ns: float(np.abs(found.differential).max())
            for each in self._history.frames
            if each.time_ns >= since_ns - MILLISECOND_NS and (found := self._metered.at(self.line, each.time_ns))
        }
        times_ns, left = list(sizes), np.minimum(np.array(list(sizes.values())) / max(sizes.values()), 1)
        return times_ns[0] + time_in_state_ns(times_ns, left)


class WideAreaRoute:
    """The scheme's operating quantities for any other line, from the last wide-area fit.

    They hold for later frames only while those are like the one fitted.
    """

    def __init__(self, history: FrameHistory, assessment: AreaAssessment, frames: Sequence[SuperimposedFrame]) -> None:
        self._history = history
        self._first_misfit = self.misfit = assessment.misfit
        self._first_guesses = self._guesses = int(assessment.rests_on_assumptions)
        self._frames = len(frames)
        self.fitted: SuperimposedFrame | None = frames[-1]  # None when the newest state fits nothing
        self._seen_ns = frames[-1].time_ns
        self._margin = assessment.margin
        ends = assessment.candidates[0].fit.end_currents
        self._area = assessment.problem.area
        self._ends, _ = self._at_terminals(assessment.candidates[0].element, ends, (0, 0), frames[-1])
        self._feeding: list[Sequence[float]] = []  # each terminal's margin, in the last two frames that were fitted
        self._narrowed = False
        self._provisional = assessment.provisional or assessment.points_removed
        self.tracked_states: list[TrackedState] = []
        self.fault_type: FaultType | None = None  # of the present state, where that is sure
        self.rivalled = False  # the last frame is better fitted with its line open, and a cause elsewhere
        self.may_have_spread = False  # the fault has changed, and a fault on another line fits too
        self.ended = False
        self.found_open = False  # its line was shown to be open by the fit of another fault

    @property
    def may_be_hidden(self) -> bool:
        return any(tracked.hidden for tracked in self.tracked_states)

    def follow(
        self,
        frame: SuperimposedFrame,
        listed: Sequence[FittedCandidate],
        tracked_states: Sequence[TrackedState],
        misfit: float,
        guesses: int,
    ) -> list[FittedCandidate] | None:
        """Takes the fit of a later frame.

        Gives the candidates anew if this is the first frame with one end open, which tells lines apart. It does
        not if what is now seen may be a second fault, on another line.
        """
        pairs = list(zip(listed, tracked_states, strict=True))
        weights = [candidate.probability * tracked.weight**SETTINGS.later_frame_share for candidate, tracked in pairs]
        shares = [weight / sum(weights) for weight in weights]
        persists = sum(share * tracked.persists for share, tracked in zip(shares, tracked_states, strict=True))
        candidate, likeliest = pairs[shares.index(max(shares))]
        self.tracked_states, self.fitted = list(tracked_states), frame
        self.misfit, self._guesses = misfit, self._first_guesses + guesses
        self._margin = (
            likeliest.margin
            if persists > TRACKING.sure_probability
            else min(likeliest.margin, TRACKING.refuted_chi2 * persists)
        )
        self._ends, margins = self._at_terminals(
            candidate.element, likeliest.end_currents, likeliest.feeding_margins, frame
        )
        self._feeding = [*(each for each in self._feeding[-1:] if len(each) == len(margins)), margins]
        self.ended = persists < SETTINGS.ended_probability
        present = self._margin >= TRACKING.refuted_chi2
        self._frames += present
        self.fault_type = likeliest.kind.name if present and likeliest.kind_share > TRACKING.sure_probability else None
        if (
            len(pairs) == 1
            or self._narrowed
            or self._provisional
            or likeliest.may_be_another
            or not (present and likeliest.one_end_open > SETTINGS.open_end_probability)
        ):
            return None
        self._narrowed = True
        # Priors must not name a line: each rival stays until the measurements refute it.
        kept = [
            share if tracked.refuted else max(share, SETTINGS.unrefuted_probability)
            for share, tracked in zip(shares, tracked_states, strict=True)
        ]
        shares = [share / sum(kept) for share in kept]
        narrowed = [replace(candidate, probability=share) for candidate, share in zip(listed, shares, strict=True)]
        return sorted(narrowed, key=lambda candidate: -candidate.probability)

    def lose_track(self) -> None:
        """A frame fitted no state of the fault."""
        self.fitted, self.tracked_states, self._feeding, self._margin = None, [], [], 0.0

    def take_interruption(self, frame: SuperimposedFrame) -> bool:
        """Whether the fault is back after so long that the line may have been reclosed."""
        if not (
            self.fitted and frame.is_usable and self._history.moved(frame, self.fitted) < SETTINGS.same_state_share
        ):
            return False
        interrupted, self._seen_ns = _may_have_reclosed(self._history, self._seen_ns, frame), frame.time_ns
        return interrupted

    def assess(self, frame: SuperimposedFrame, fault: OperatingQuantities) -> OperatingQuantities:
        """Adds the last fit's figures, and how far this frame has moved from it."""
        margins: list[float] = list(map(min, *self._feeding)) if len(self._feeding) == 2 else []
        misfit = max(self._first_misfit, self.misfit)
        if misfit > SETTINGS.poor_misfit:  # an unknown outage behind an end that has opened can look like its infeed
            margins = [each * (each == max(margins)) for each in margins]
        pairs = zip(fault.terminals, chain(margins, repeat(0.0)), strict=False)
        return fault._replace(
            terminals=tuple(
                terminal._replace(feeding_ratio=max(each, 0) / TRACKING.refuted_chi2) for terminal, each in pairs
            ),
            frames_with_fault=self._frames,
            model_misfit=misfit,
            switching_guesses=self._guesses + self.rivalled,
            fault_margin=self._margin,
            phasor_movement=max(self._history.moved(frame, self.fitted), 0) if self.fitted else 1.0,
        )

    def end_currents(self, frame: SuperimposedFrame) -> Complexes | None:
        return self._ends if self.fitted else None

    def _at_terminals(
        self, element: Element, ends: Complexes, margins: Sequence[float], frame: SuperimposedFrame
    ) -> tuple[Complexes, Sequence[float]]:
        """From an element's two ends to its circuit's terminals: their currents, and their margins of feeding."""
        grid = self._area.model.grid
        if element.kind == "transformer" and any(grid.bus[bus].junction for bus in grid.branch[element.id].buses):
            return np.zeros_like(ends), ()  # a tap's windings are no terminals of its circuit
        if element.kind != "line" or not (circuit := self._area.model.protected_circuit(element.id)).junctions:
            return ends, margins
        tee = TeedTerminals(circuit, self._area)
        currents, is_sure = tee.currents(element.id, ends, self._history.memory.phasors + frame.superimposed)
        return currents, tee.margins(element.id, margins, is_sure)
