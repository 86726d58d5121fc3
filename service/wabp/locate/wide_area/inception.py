"""When a fault began that was found among others, and so has no edge of its own to go by."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from wabp.common.arrays import Complexes
from wabp.grid.sequence import to_sequences
from wabp.locate.wide_area.assessment import AreaAssessment
from wabp.locate.wide_area.screen import tolerant_fit
from wabp.model.circuit import Element


@dataclass(frozen=True)
class LookBackSettings:
    """How a second fault's start is found."""

    least_power_ratio: float = 400.0  # of signal to noise: at 20 to 1, noise cannot start a timer early
    flowing_share: float = 0.4  # of its current: a frame with more is mostly within the fault
    breaker_factor: float = 10.0  # times its currents: the rms of what its own breakers' opening may move


SETTINGS = LookBackSettings()


def frames_with_current(
    assessment: AreaAssessment, others: Mapping[Element, Complexes], changes: Sequence[Complexes]
) -> int:
    """How many of the last `changes`, each [point, phase], show this fault's current whatever the others do."""
    problem, fit = assessment.problem, assessment.candidates[0].fit
    points = problem.data.points
    response = problem.area.response(fit.element)[:, points]
    drawn = fit.drawn
    signature = response @ drawn[..., None]
    own_breakers = response @ np.array([[SETTINGS.breaker_factor], [-SETTINGS.breaker_factor]]) * np.abs(drawn).max()
    unknown = np.concatenate(
        [own_breakers, *(problem.area.response(e)[:, points] @ shape for e, shape in others.items())], -1
    )
    covariance = tolerant_fit(problem).covariance + unknown @ unknown.conj().swapaxes(1, 2)
    probe = np.linalg.solve(covariance, signature)[..., 0].conj()
    strength = (probe * signature[..., 0]).sum().real
    count = 0
    for superimposed in reversed(changes if strength > SETTINGS.least_power_ratio else []):
        if (probe * to_sequences(superimposed[points]).T).sum().real < SETTINGS.flowing_share * strength:
            break
        count += 1
    return count
