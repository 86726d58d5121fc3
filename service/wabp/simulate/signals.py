"""Waveforms made of steady states that follow one another, joined by the currents' decaying offsets.

Every channel is a weighted sum of the same few functions of time. So a PMU's filter, being linear, is applied to
those functions alone, and a thousand channels cost little more than one.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wabp.arrays import Complexes, Floats, Mask
from wabp.simulate.actions import NEVER, Scenario, Swing


@dataclass(frozen=True)
class Stretch:
    """A steady state that holds until the next one starts."""

    start_s: float
    phasors: Complexes  # [point, phase, group of sources]
    offsets: Mask  # [point, phase]: the currents that cannot step at start_s
    interrupted: Mask  # [point, phase]: the channels that read nothing


class Signals:
    def __init__(
        self, stretches: list[Stretch], swings_of_group: Sequence[Sequence[Swing]], scenario: Scenario, hertz: float
    ) -> None:
        self._starts_s = np.array([stretch.start_s for stretch in stretches])
        self._swings_of_group = swings_of_group
        self._radians_per_s = 2 * np.pi * (hertz + scenario.off_nominal_hz)
        self._decay_s = scenario.offset_decay_s
        self._terms = 2 * len(swings_of_group) + 1
        # [point, phase, stretch, term]: each group's cosine, each group's sine, and the offset.
        weights = np.zeros((*stretches[0].offsets.shape, len(stretches), self._terms))
        for index, stretch in enumerate(stretches):
            weights[:, :, index, :-1] = np.sqrt(2) * np.concatenate((stretch.phasors.real, -stretch.phasors.imag), 2)
            if index and self._decay_s:
                waves = self._waves(np.array([stretch.start_s]))[:, 0]
                step = (weights[:, :, index - 1, :-1] - weights[:, :, index, :-1]) @ waves
                left = np.exp((stretches[index - 1].start_s - stretch.start_s) / self._decay_s)
                weights[:, :, index, -1] = step * stretch.offsets + weights[:, :, index - 1, -1] * left
                weights[stretch.interrupted, index, -1] = 0
        self.weights: Floats = weights.reshape(*weights.shape[:2], -1)  # [point, phase, function]

    def functions(self, times_s: Floats) -> Floats:
        """[function, time]: `weights @ functions` gives the samples."""
        stretch = self._starts_s.searchsorted(times_s, "right") - 1
        values = np.zeros((len(self._starts_s), self._terms, len(times_s)))
        offset = np.exp((self._starts_s[stretch] - times_s) / (self._decay_s or 1))
        values[stretch, :, np.arange(len(times_s))] = np.vstack((self._waves(times_s), offset)).T
        return values.reshape(-1, len(times_s))

    def _waves(self, times_s: Floats) -> Floats:
        angles = np.tile(self._radians_per_s * times_s, (len(self._swings_of_group), 1))
        for angle, swings in zip(angles, self._swings_of_group, strict=True):
            for swing in swings:
                angle += _rotor_angle(swing, times_s)
        return np.concatenate((np.cos(angles), np.sin(angles)))


def _rotor_angle(swing: Swing, times_s: Floats) -> Floats:
    """Radians. A rotor's speed cannot step, so the movement builds up over a quarter of a swing."""
    since_s = np.clip(times_s - swing.at_s, 0, NEVER) if np.isfinite(swing.at_s) else times_s + 60
    movement = np.radians(swing.amplitude_deg) * np.sin(2 * np.pi * swing.swing_hz * since_s)
    movement += 2 * np.pi * swing.slip_hz * since_s
    return np.asarray(movement * -np.expm1(-8 * swing.swing_hz * since_s), np.float64)
