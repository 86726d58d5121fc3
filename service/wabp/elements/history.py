"""The frames of one disturbance, and which of them are steady.

An edge is an abrupt change of the grid: a fault's inception, or a breaker's opening. A phasor whose window straddles
one is a mixture of two states. Such frames give the time of the edge, and nothing else.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from wabp.common.arrays import Complexes, Floats, Indices, Mask, present
from wabp.common.timestamps import SECOND_NS
from wabp.elements.edge_time import time_in_state_ns
from wabp.elements.phase_selector import is_balanced
from wabp.elements.prefault import SETTINGS as PREFAULT
from wabp.elements.prefault import PrefaultMemory
from wabp.measure.observation import Observation


@dataclass(frozen=True)
class HistorySettings:
    """What makes a frame steady, and what errors a frame near an edge carries."""

    steady_share: float = 0.12  # of the change so far: a smaller step is no edge
    # A longer window spreads an edge over more frames, so steady_share shrinks with it.
    usual_window_cycles: float = 2.5
    settled_share: float = 1 / 3  # of the largest step: a frame that moves more is still within the edge
    dying_share: float = 0.85  # of the last step: a transient dies at least so fast, and the next edge does not
    edge_doubt_cycles: float = 0.1  # the error of an edge's estimated time
    begun_share: float = 0.5  # of a state's size: a frame with less is stamped before its edge
    clean_share: float = 0.025  # the most of a usable frame's window that may lie beyond an edge
    max_clean_frames: int = 4  # more would reach the first breaker's opening
    later_state_error_share: float = 0.003  # what is left of earlier transients
    kept_frames: int = 600  # longer than a fault is followed, at up to 240 frames a second
    noise_sigmas: float = 6.0  # a change of so many is never noise
    slack_sigmas: float = 1.5  # of the noise of a whole frame: what a steady frame may move by
    drift_sigmas: float = 2  # the same, for a step to count as drift
    drift_alike_share: float = 0.5  # of a step: two steps of a swing differ by less
    max_timer_step_frames: float = 1.5  # more than rounded stamps give, and less than one lost frame
    least_frame_error_share: float = 0.002  # of a late frame, so that no one frame takes all the weight
    least_change_pickups: float = 0.1  # for a noiseless device: it has moved if by more
    silent_pickups: float = 0.5  # a device that has moved less has not seen the disturbance
    silent_share: float = 0.02  # of the largest change: the same limit, for a small disturbance
    plain_pickups: float = 2.0  # a device must show so much before it can be said to hold its values
    plain_edge_share: float = 0.5  # a breaker's opening moves some point by more, and no decay or transient does
    still_share: float = 1e-3  # of a magnitude: a live device moves more in a fault
    held_frames: int = 30  # searched for held values: enough to span both timers
    swing_wait_cycles: float = 1.5  # beyond the window: a fault's step is over by then
    swing_going_share: float = 0.6  # of the largest step: a swing is still moving at least so fast
    swing_least_share: float = 0.125  # and has never moved more slowly, where a fault's frames come to rest
    offset_rms_share: float = 0.7  # of the worst DC offset, over all angles of inception
    fast_offset_share: float = 0.066  # what a two-cycle window passes of an offset with a time constant of 15 ms
    fast_offset_per_cycle: float = 1.1  # and how fast that falls
    slow_offset_share: float = 0.009  # the same for 40 ms, as near a generator
    slow_offset_per_cycle: float = 0.42  # and how fast that falls
    # Of the longest: a device with a shorter window shows another part of a transient.
    shorter_window_share: float = 0.8
    averaging_factor: float = 1.3  # on the variance of a mean of frames, whose windows overlap
    least_shown_share: float = 0.1  # of the change: the fresh points stand for all only if they carry so much of it


SETTINGS = HistorySettings()


@dataclass(eq=False, slots=True)
class SuperimposedFrame:
    """One frame, as superimposed phasors."""

    time_ns: int
    superimposed: Complexes  # [point, phase] from the reference, NaN where the device gave nothing
    scaled: Complexes  # the same in multiples of each point's pickup, with each point's last value in the gaps
    fresh: Mask | None  # the points that are no gaps, or None for all
    size: float  # of `scaled`
    movement: float  # from the frame a cycle before, in pickups
    is_steady: bool

    @property
    def is_usable(self) -> bool:
        """Whether enough points reported to fit anything."""
        return self.fresh is None or int(present(self.superimposed).sum()) > 1


class FrameHistory:
    """The superimposed phasors of one area since a disturbance began. `interval_ns` is the time between frames."""

    def __init__(
        self,
        memory: PrefaultMemory,
        thresholds: Floats,
        is_current: Mask,
        device_of: Indices,
        windows_ns: NDArray[np.int64],
        cycle_ns: int,
        interval_ns: int,
    ):
        self.thresholds = thresholds
        self.interval_ns = interval_ns
        self.dropped: Mask = np.zeros(len(thresholds), bool)
        self._device_of = device_of
        self.memory = memory
        self.is_current = is_current
        self.window_ns = int(windows_ns.max())
        self.cycle_ns = cycle_ns
        self._windows_ns = windows_ns
        self._scale = 1 / thresholds[:, None]
        self._noise = float(np.sqrt(6 * (memory.frame_noise / thresholds**2).sum()))
        self.drift_per_s = float(np.linalg.norm(memory.drift_per_s * self._scale))
        zero = np.zeros_like(memory.phasors)
        self.frames = [SuperimposedFrame(memory.time_ns, zero, zero, None, 0.0, 0.0, False)]
        self.largest_movement = 0.0
        self.last_edge_ns = 0  # the newest frame that was not steady

    def add(self, time_ns: int, phasors: Complexes) -> SuperimposedFrame:
        """Appends the next frame, and decides whether it is steady."""
        superimposed = self.memory.superimposed(time_ns, phasors)
        scaled = superimposed * self._scale
        superimposed[self.dropped], scaled[self.dropped] = np.nan, 0
        size = _norm(scaled)
        fresh = None
        if math.isnan(size):
            fresh = present(scaled)
            scaled = np.where(fresh[:, None], scaled, self.frames[-1].scaled)
            size = _norm(scaled)
        earlier = self.before(time_ns)
        movement = _norm(
            _difference(SuperimposedFrame(time_ns, superimposed, scaled, fresh, size, 0.0, False), earlier)
        )
        self.largest_movement = max(self.largest_movement, movement)
        # A long window spreads an edge over more frames.
        share = SETTINGS.steady_share * min(1.0, SETTINGS.usual_window_cycles * self.cycle_ns / self.window_ns)
        # At a low rate a swing moves further between frames, though still far less than an edge.
        swung = min(size * self.interval_ns / self.cycle_ns, self.largest_movement)
        is_steady = movement < min(
            share * max(size, swung) + self.slack(time_ns - earlier.time_ns),
            self.largest_movement * SETTINGS.settled_share,
        )
        if not is_steady:
            self.last_edge_ns = time_ns
        self.frames.append(SuperimposedFrame(time_ns, superimposed, scaled, fresh, size, movement, is_steady))
        if len(self.frames) > SETTINGS.kept_frames:
            del self.frames[0]
        return self.frames[-1]

    def drop(self, points: Mask) -> None:
        """Leaves points out of every frame, past and to come."""
        self.dropped = self.dropped | points
        for frame in self.frames[1:]:
            frame.superimposed[points], frame.scaled[points] = np.nan, 0
            frame.size = _norm(frame.scaled)
            if frame.fresh is not None:
                frame.fresh |= points

    def timer_step_ns(self, time_ns: int) -> int:
        """From the newest frame to that stamp. A hole may be a clock that stepped, so it gives the timers no time."""
        return min(time_ns - self.frames[-1].time_ns, round(SETTINGS.max_timer_step_frames * self.interval_ns))

    def timed_ns(self, since_ns: int) -> int:
        """From that time to the newest frame, as the timers count it."""
        spans = np.diff([since_ns, *(frame.time_ns for frame in self.frames if frame.time_ns > since_ns)])
        return int(np.minimum(spans, round(SETTINGS.max_timer_step_frames * self.interval_ns)).sum())

    def distance(self, frame: SuperimposedFrame, other: SuperimposedFrame) -> float:
        """How far apart two frames are, in pickups."""
        return _norm(frame.scaled - other.scaled)

    def devices_moved(self, observation: Observation, points: Indices) -> set[int]:
        """The devices with a change beyond the noise at one of these points."""
        floor = np.maximum(
            SETTINGS.noise_sigmas * np.sqrt(observation.noise), SETTINGS.least_change_pickups * self.thresholds
        )
        return set(self._device_of[points[(np.abs(observation.superimposed).max(-1) > floor)[points]]].tolist())

    def silent_points(self, base: SuperimposedFrame, frame: SuperimposedFrame) -> Mask:
        """The points of devices that reported in `frame`, and have hardly changed since `base` while others have."""
        levels = np.abs(frame.scaled - base.scaled).max(-1)
        moved = levels > min(SETTINGS.silent_pickups, SETTINGS.silent_share * levels.max())
        return np.asarray(present(frame.superimposed) & ~np.isin(self._device_of, self._device_of[moved]), bool)

    def held_devices(
        self, among: Collection[int] | None = None, edge_share: float = SETTINGS.plain_edge_share
    ) -> dict[int, int]:
        """The devices that hold their last values through an edge that others saw, each with the time since when.

        Some other point must have moved by `edge_share` of its superimposed phasors.
        """
        frames, memory = self.frames[1:][-SETTINGS.held_frames :], self.memory
        newest, superimposed = frames[-1], np.array([frame.superimposed for frame in frames])
        is_plain = (np.abs(newest.scaled).max(-1) > SETTINGS.plain_pickups) & present(newest.superimposed)
        devices = set(self._device_of[is_plain].tolist())
        held = {}
        for device in sorted(devices if among is None else devices.intersection(among)):
            own = self._device_of == device
            # Magnitudes, as such a device may well turn its phasors with the frequency.
            sizes = np.abs(memory.phasors[own] + superimposed[:, own])
            allowed = SETTINGS.noise_sigmas * np.sqrt(memory.frame_noise[own, None]) + SETTINGS.still_share * sizes[-1]
            first = int(np.flatnonzero((np.abs(sizes - sizes[-1]) > allowed).any((1, 2))).max(initial=-1)) + 1
            first += int(np.isnan(sizes[first:]).all((1, 2)).argmin())  # a lost frame is no sign of standing still
            if first < len(frames) - 2:
                then = frames[first].scaled[~own]
                moved = np.abs(newest.scaled[~own] - then).max(-1)
                if (moved > np.maximum(SETTINGS.plain_pickups, edge_share * np.abs(then).max(-1))).any():
                    held[device] = frames[first].time_ns
        return held

    def is_swing(self, pickup_ns: int) -> bool:
        """Whether the disturbance is a power swing: balanced, and still moving after the phasor window has filled."""
        frame = self.frames[-1]
        return (
            frame.time_ns - pickup_ns > self.window_ns + SETTINGS.swing_wait_cycles * self.cycle_ns
            and frame.movement > SETTINGS.swing_going_share * self.largest_movement
            and all(
                each.movement > self.largest_movement * SETTINGS.swing_least_share
                for each in self.frames
                if each.time_ns >= pickup_ns
            )
            and all(each.size <= frame.size for each in self.frames)
            and is_balanced(frame.scaled)
        )

    def is_drifting(self) -> bool:
        """Whether the last two movements were alike and beyond the noise. Those of an edge or an offset differ."""
        new = self.frames[-1]
        old = self.before(new.time_ns)
        latest, previous = _difference(new, old), _difference(old, self.before(old.time_ns))
        return (
            _norm(latest) > SETTINGS.drift_sigmas * self._noise
            and _norm(latest - previous)
            < SETTINGS.drift_alike_share * _norm(latest) + SETTINGS.drift_sigmas * self._noise
        )

    def before(self, time_ns: int) -> SuperimposedFrame:
        """The newest frame that is about a cycle older."""
        latest_ns = time_ns - PREFAULT.independent_cycles * self.cycle_ns
        return next((frame for frame in reversed(self.frames) if frame.time_ns < latest_ns), self.frames[0])

    def slack(self, span_ns: int) -> float:
        """How far noise and a swing can move a frame in that time, in pickups."""
        return SETTINGS.slack_sigmas * self._noise + 2 * self.drift_per_s * span_ns / SECOND_NS

    def moved(self, frame: SuperimposedFrame, since: SuperimposedFrame) -> float:
        """How far a frame has moved from another, as a share of the superimposed phasors, with noise taken off."""
        return (_norm(_difference(frame, since)) - 2 * self._noise) / max(frame.size, since.size, 1e-9)

    def passing_sag(self, since: SuperimposedFrame) -> float:
        """The deepest sag between that frame and the newest, as a multiple of the deeper of those two."""
        later = (frame for frame in self.frames if frame.time_ns >= since.time_ns)
        sags = [_norm(frame.scaled[~self.is_current]) for frame in (since, *later)]
        return max(sags) / max(sags[0], sags[-1], 1e-9)

    def began_after_ns(self, frame: SuperimposedFrame) -> int:
        """The stamp of the last frame that showed too little to be in this one's state."""
        earlier = (each for each in reversed(self.frames) if each.time_ns < frame.time_ns)
        return next((each.time_ns for each in earlier if each.size < SETTINGS.begun_share * frame.size), 0)

    def observe_later(
        self, frame: SuperimposedFrame, last_state: SuperimposedFrame, edge_ns: int, inception_ns: int
    ) -> Observation:
        """One frame of a state that followed another at edge_ns."""
        observation = self.observe([frame], edge_ns, earlier=self.before(frame.time_ns))
        return replace(
            observation,
            jump=(frame.scaled - last_state.scaled) / self._scale,
            uneven_share=np.full(len(frame.superimposed), SETTINGS.later_state_error_share),
            lasted_s=(frame.time_ns - inception_ns) / SECOND_NS,
        )

    def edge_ns(self, old: SuperimposedFrame, new: SuperimposedFrame) -> int:
        """When one state gave way to another. The window is symmetrical, so that is the mean of the transition."""
        between = [frame for frame in self.frames if old.time_ns <= frame.time_ns <= new.time_ns]
        direction = new.scaled - old.scaled
        done = np.array([np.vdot(direction, frame.scaled - old.scaled).real for frame in between])
        done = np.clip(done / (_norm(direction) ** 2 + 1e-30), 0, 1)
        return new.time_ns - time_in_state_ns([frame.time_ns for frame in between], done)

    def blend(self, inside_ns: float, window_ns: float | None = None) -> float:
        """The share of a triangular window that may lie beyond an edge, for a stamp so far from that edge."""
        outside = 1 - (inside_ns - SETTINGS.edge_doubt_cycles * self.cycle_ns) / ((window_ns or self.window_ns) / 2)
        return min(max(outside, 0.0) ** 2 / 2, 0.5)

    def clean_after(self, edge_ns: int) -> tuple[list[SuperimposedFrame], SuperimposedFrame | None, bool]:
        """The first frames after an edge whose windows lie wholly in one state.

        Also gives the frame that ended that state, if one has, and whether no more such frames can come.
        """
        clean: list[SuperimposedFrame] = []
        last_movements = np.full(2, np.inf)
        for frame in self.frames:
            if frame.time_ns < edge_ns or self.blend(frame.time_ns - edge_ns) > SETTINGS.clean_share:
                continue
            if clean and frame.time_ns - clean[-1].time_ns < PREFAULT.independent_cycles * self.cycle_ns:
                continue
            if clean:
                # A transient dies away. A step that grows is the next edge entering the window.
                difference = _difference(frame, clean[-1])
                movements = np.array([_norm(difference[self.is_current]), _norm(difference[~self.is_current])])
                if (
                    not frame.is_steady
                    or (movements > SETTINGS.dying_share * last_movements + self.slack(self.cycle_ns)).any()
                ):
                    return clean, frame, True
                last_movements = movements
            clean.append(frame)
            if len(clean) == SETTINGS.max_clean_frames:
                return clean, None, True
        return clean, None, False

    def observe(
        self,
        frames: Sequence[SuperimposedFrame],
        edge_ns: int,
        least_blend: float = 0.0,
        earlier: SuperimposedFrame | None = None,
    ) -> Observation:
        """The weighted mean of some frames of one state, which began at edge_ns."""
        memory = self.memory
        ages_ns = np.array([frame.time_ns - edge_ns for frame in frames])
        cycles = np.maximum(ages_ns / self.cycle_ns, 1)
        # What a two-cycle window passes of an offset with a time constant of 15 ms, and of 40 ms.
        offsets = SETTINGS.offset_rms_share * np.maximum(
            SETTINGS.fast_offset_share * np.exp(-SETTINGS.fast_offset_per_cycle * cycles),
            SETTINGS.slow_offset_share * np.exp(-SETTINGS.slow_offset_per_cycle * cycles),
        )
        blends = np.array([max(self.blend(age), least_blend) for age in ages_ns])
        weights = 1 / (offsets**2 + blends**2 + SETTINGS.least_frame_error_share**2)
        weights /= weights.sum()
        changes = np.array([frame.superimposed for frame in frames])
        given = present(changes)
        each = weights[:, None] * given
        share = each.sum(0)
        each /= np.maximum(share, 1e-30)
        superimposed = np.where(share[:, None] > 0, (each[..., None] * np.nan_to_num(changes)).sum(0), np.nan)
        blend, offset = float(weights @ blends), float(weights @ offsets)
        uneven = np.where(given.all(0), 0.0, (blends + offsets) @ each + offset)
        uneven = uneven + np.where(self._windows_ns < SETTINGS.shorter_window_share * self.window_ns, blend + offset, 0)
        first = earlier or frames[0]
        return Observation(
            prefault=memory.phasors,
            superimposed=superimposed,
            noise=memory.own_noise + memory.frame_noise * np.minimum(SETTINGS.averaging_factor * (each**2).sum(0), 1),
            elapsed_s=float(weights @ [frame.time_ns - memory.time_ns for frame in frames]) / SECOND_NS + memory.age_s,
            offset_share=offset,
            edge_share=blend,
            uneven_share=uneven,
            movement=None if first is frames[-1] else frames[-1].superimposed - first.superimposed,
            drift_per_s=memory.drift_per_s,
            lasted_s=float(weights @ [frame.time_ns for frame in frames] - edge_ns) / SECOND_NS,
        )


def _difference(new: SuperimposedFrame, old: SuperimposedFrame) -> Complexes:
    """Of two frames, in pickups. A point that is bridged with an old value is left out, if the others show enough."""
    difference = new.scaled - old.scaled
    if new.fresh is None and old.fresh is None:
        return difference
    both = np.all([frame.fresh for frame in (new, old) if frame.fresh is not None], axis=0)
    shown = np.hypot(_norm(new.scaled[both]), _norm(old.scaled[both])) / (np.hypot(new.size, old.size) + 1e-30)
    return (
        np.asarray(difference * both[:, None] / shown, np.complex128)
        if shown > SETTINGS.least_shown_share
        else difference
    )


def _norm(values: Complexes) -> float:
    return math.sqrt(np.vdot(values, values).real)
