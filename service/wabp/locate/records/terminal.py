"""One record's view of one line end, and its phasors before and during a disturbance."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from wabp.arrays import Complexes, Floats
from wabp.grid.model import Line
from wabp.grid.sequence import to_sequences
from wabp.locate.records.course import Course, follow
from wabp.locate.records.fit import Fitted, fit_phasors
from wabp.locate.records.survey import STEPS, Disturbance, Survey
from wabp.measure.metering import Metering

CLEAR_DIRECTION = 0.3  # of forwardness
_SOURCE_ANGLE = np.exp(1j * np.radians(65))  # between a machine's and a load's


class States(NamedTuple):
    """[..., before and during, voltage and current, phase]."""

    phasors: Complexes
    scatter: Floats

    @property
    def change(self) -> Complexes:
        return np.asarray(self.phasors[..., 1, :, :] - self.phasors[..., 0, :, :], np.complex128)


@dataclass(frozen=True, eq=False)
class Terminal:
    survey: Survey
    line: Line
    end: int  # 0 at from_bus
    current: int  # its place among the record's points
    sign: int = 1  # -1 to turn the currents round
    roll: int = 0  # by which the phases' names are moved on

    @property
    def name(self) -> str:
        return self.survey.device.name

    @property
    def least_amperes(self) -> float:
        return float(self.survey.least_steps[self.current])

    @property
    def currents(self) -> Floats:
        """[phase, step]."""
        currents: Floats = self.survey.even[self.current]
        return self.sign * np.roll(currents, self.roll, axis=0)

    def course(self, disturbance: Disturbance) -> Course:
        return follow(self.currents, self.survey.step_at(disturbance.inception_ns), self.least_amperes)

    def fit(self, span_ns: tuple[int, int], at_ns: int, hertz: float, decaying: bool = False) -> Fitted | None:
        part = self.survey.waveform.between(*span_ns)
        samples = np.roll(part.samples[[0, self.current]], self.roll, axis=1) * [[[1]], [[self.sign]]]
        return fit_phasors(part.times_ns, samples, span_ns, at_ns, hertz, decaying)

    def states(self, disturbance: Disturbance, steady_steps: int, hertz: float) -> States | None:
        """None if the disturbance is too brief, or too little was recorded."""
        survey, at_ns = self.survey, disturbance.inception_ns
        before_ns = max(disturbance.before_ns[0], survey.waveform.start_ns), disturbance.before_ns[1]
        if steady_steps < STEPS or before_ns[1] - before_ns[0] < 0.7 * survey.cycle_ns:
            return None
        # Travelling waves, and the transients of filters and capacitive VTs, fill the start.
        skipped = np.clip((steady_steps - 1.5 * STEPS) / 2, STEPS / 8, STEPS)
        first_ns, last_ns = (at_ns + round(steps * survey.cycle_ns / STEPS) for steps in (skipped, steady_steps - 1))
        before, during = self.fit(before_ns, at_ns, hertz), self.fit((first_ns, last_ns), at_ns, hertz, decaying=True)
        if before is None or during is None:
            return None
        return States(np.array([before.phasors, during.phasors]), np.array([before.scatter, during.scatter]))

    def is_healthy(self, phasors: Complexes) -> bool:
        """Whether [voltage and current, phase] is a live and balanced state."""
        volts, amperes = np.abs(to_sequences(phasors))
        live = 0.7 < volts[1] / self.survey.nominal_volts < 1.3 and volts[2] < 0.05 * volts[1]
        return bool(live and amperes[2] < 0.2 * amperes[1] + self.least_amperes)

    def forwardness(self, change: Complexes) -> float:
        """Near 1 for a disturbance towards the line, near -1 for one behind the bus, and 0 if it is too weak to say."""
        volts, amperes = to_sequences(change)[:, 1:]
        sizes = np.linalg.norm(volts), np.linalg.norm(amperes)
        if sizes[0] < 0.002 * self.survey.nominal_volts or sizes[1] < self.least_amperes / 5:
            return 0.0
        return float(-np.vdot(amperes * _SOURCE_ANGLE, volts).real / (sizes[0] * sizes[1]))


def terminals_of(surveys: Sequence[Survey], metering: Metering) -> Iterator[Terminal]:
    """The line ends of which a record holds both the voltage and the current."""
    for survey in surveys:
        for place, row in enumerate(survey.waveform.points):
            point = metering.points[row]
            line = metering.setup.grid.line.get(point.branch or "")
            if line and survey.has_voltage and row not in survey.contrary_points:
                yield Terminal(survey, line, line.buses.index(point.bus), place)
