"""The pre-fault memory: the phasors before a disturbance, turned on at the frequency that they had."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wabp.common.arrays import Complexes, Floats, Indices, Mask
from wabp.common.timestamps import SECOND_NS
from wabp.model.uncertainty import least_noise_pu, usual_noise_pu


@dataclass(frozen=True)
class PrefaultSettings:
    """How the pre-fault value is held."""

    # Frames so far apart are about a cycle apart at any rate, and share little of their windows.
    independent_cycles: float = 0.7
    aged_s: float = 0.1  # an aged value's angle is as doubtful as one that has been held for so much longer
    swing_frames: int = 3  # the drift in a swing comes from so many, as older ones have another slope
    averaging_factor: float = 1.5  # on the variance of a mean of frames, whose windows overlap


SETTINGS = PrefaultSettings()


@dataclass(frozen=True, slots=True)
class Frame:
    """Every point's phasors at one instant."""

    time_ns: int
    phasors: Complexes  # [point, phase] in per unit, NaN where the device gave nothing

    def without(self, points: Mask | None) -> "Frame":
        """With those points left out. It shares its phasors if they lack them already."""
        if points is None or np.isnan(self.phasors[rows := points.nonzero()[0]]).all():
            return self
        phasors = self.phasors.copy()
        phasors[rows] = np.nan
        return Frame(self.time_ns, phasors)


class PrefaultMemory:
    """The pre-fault phasors of some points, with their noise and drift.

    `frames` are steady, oldest first and about a cycle apart. In a swing only the last one is held. `aged` frames are
    from an earlier time, and have been turned to match the present. `assumed` ones were never measured: they are of the
    model at no load, for data that began in mid-fault.
    """

    def __init__(
        self,
        frames: Sequence[Frame],
        rows: Indices,
        is_current: Mask,
        swinging: bool,
        aged: bool = False,
        assumed: bool = False,
    ) -> None:
        self.is_assumed = assumed
        self.time_ns = frames[-1].time_ns
        self.load_has_moved = aged or swinging or assumed  # so the positive sequence shows more than a fault
        times_s = np.array([frame.time_ns - self.time_ns for frame in frames]) / SECOND_NS
        values = np.array([frame.phasors[rows] for frame in frames])
        present = np.isfinite(values).all(-1, keepdims=True)
        values = np.where(present, values, 0)
        self.rad_per_s = _turning_rate(times_s, values[:, ~is_current] if (~is_current).any() else values)
        values *= np.exp(-1j * self.rad_per_s * times_s)[:, None, None]

        count = present.sum(0)
        times = times_s[:, None, None] * present
        recent = present & (present[::-1].cumsum(0)[::-1] <= (1 if swinging else len(frames)))
        used = recent.sum(0)
        self.phasors: Complexes = np.where(used, (values * recent).sum(0) / np.maximum(used, 1), np.nan)
        self.age_s = float(-times_s.mean() * (not swinging)) + SETTINGS.aged_s * aged
        if swinging:
            recent = present & (present[::-1].cumsum(0)[::-1] <= SETTINGS.swing_frames)
        centred = (times - (times * recent).sum(0) / np.maximum(recent.sum(0), 1)) * recent
        self.drift_per_s: Complexes = (centred * values).sum(0) / ((centred**2).sum(0) + 1e-6)

        # Second differences leave out the drift. Windows overlap, so theirs is four times a frame's variance.
        whole = present[2:] & present[1:-1] & present[:-2]
        bends = (np.abs(np.diff(values, 2, axis=0)) ** 2 * whole).sum(0).mean(-1) / 4 if len(frames) > 2 else 0.0
        samples = whole.sum(0)[:, 0]
        usual = usual_noise_pu(is_current) ** 2
        measured = bends / np.maximum(samples, 1) * (1 + 2 / np.maximum(samples, 1))
        frame_noise = np.where(samples > 0, measured, usual)
        self.frame_noise: Floats = frame_noise + least_noise_pu(is_current) ** 2  # the variance of one phase
        self.own_noise: Floats = self.frame_noise * np.minimum(
            SETTINGS.averaging_factor / np.maximum(count[:, 0], 1) + swinging, 1
        )

    def superimposed(self, time_ns: int, phasors: Complexes) -> Complexes:
        turn = np.exp(-1j * self.rad_per_s * (time_ns - self.time_ns) / SECOND_NS)
        return np.asarray(phasors * turn - self.phasors, np.complex128)


def _turning_rate(times_s: Floats, values: Complexes) -> float:
    """In radians a second, from the pairs of frames that are furthest apart without being ambiguous."""
    rate = 0.0
    for lag in (1, 2, 3, 6):
        if lag < len(times_s):
            spans = times_s[lag:] - times_s[:-lag]
            products = (values[lag:] * values[:-lag].conj()).sum((1, 2)) * np.exp(-1j * rate * spans)
            weights = np.abs(products) * spans
            rate += float(weights @ np.angle(products) / (weights @ spans + 1e-30))
    return rate
