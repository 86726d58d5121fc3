"""Finds the CTs that saturate: single phases that carry a heavy current, and disagree with everything else."""

from dataclasses import dataclass, replace

import numpy as np

from wabp.grid.sequence import SEQUENCES_FROM_PHASES
from wabp.locate.wide_area.assessment import AreaAssessment
from wabp.locate.wide_area.problem import SETTINGS as TRANSIENT
from wabp.locate.wide_area.problem import EstimationProblem
from wabp.model.per_unit import base_amperes


@dataclass(frozen=True)
class SaturationSettings:
    """What counts as a saturating CT."""

    least_amperes: float = 1500.0  # no transmission CT saturates on less, even with full offset and remanence
    least_chi2: float = 15.0  # that a phase's error must explain: beyond chance among some dozens of phases
    max_phases: int = 4  # two faulted phases at each end of a line


SETTINGS = SaturationSettings()


def with_saturation(assessment: AreaAssessment) -> EstimationProblem | None:
    """The assessment's problem with a wide error for each such phase. None if there is none."""
    problem = assessment.problem
    if not assessment.candidates or problem.extra_errors.saturated is not None:
        return None
    area, data, best = problem.area, problem.data, assessment.candidates[0]
    kv = np.array([area.model.grid.bus[area.points[index].bus].vn_kv for index in data.points])
    sizes = np.abs(data.phases)
    heavy = (sizes * np.vectorize(base_amperes)(kv)[:, None] > SETTINGS.least_amperes) & data.is_current[:, None]
    points, phases = np.nonzero(heavy & ~area.positive_only[data.points, None])
    if not len(points):
        return None
    posterior = problem.near(best.element, best.fit.drawn, problem.bus_voltages(best.element, best.fit.drawn))
    errors = np.zeros((3, len(data.points), len(points)), np.complex128)
    errors[:, points, np.arange(len(points))] = (
        SEQUENCES_FROM_PHASES[:, phases] * TRANSIENT.saturated_share * sizes[points, phases]
    )
    pairs = np.stack([posterior.whiten(data.stack(errors * turn)).T for turn in (1, 1j)], -1)  # [phase, row, 2]

    # One at a time, as each error spreads into the residuals of its neighbours.
    white, saturated = posterior.white, np.zeros((len(area.points), 3), bool)
    for _ in range(SETTINGS.max_phases):
        matched, normal = white @ pairs, pairs.swapaxes(1, 2) @ pairs + np.eye(2)
        solution = np.linalg.solve(normal, matched[..., None])[..., 0]
        explained = (solution * matched).sum(-1)
        if explained[worst := int(explained.argmax())] < SETTINGS.least_chi2 * max(
            1.0, float(white @ white) / len(white)
        ):
            break
        saturated[data.points[points[worst]], phases[worst]] = True
        basis = np.linalg.qr(pairs[worst])[0]
        white, pairs = white - basis @ (white @ basis), pairs - basis @ (basis.T @ pairs)
    return problem.with_extra_errors(replace(problem.extra_errors, saturated=saturated)) if saturated.any() else None


def ignores_ct_of_other_line(assessment: AreaAssessment) -> bool:
    """Whether a saturating CT is on a line that may be open, and that is not the likeliest.

    That line's flow is free too, so its CT has had no say, though it may carry the current of a reclosure onto a fault.
    """
    errors, points = assessment.problem.extra_errors, assessment.problem.area.points
    if errors.saturated is None:
        return False
    lines = {points[index].branch for index in np.flatnonzero(errors.saturated.any(-1))}
    return bool(lines.intersection(errors.unsure_lines) - {assessment.candidates[0].element.id})
