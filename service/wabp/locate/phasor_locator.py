"""The locator for synchrophasors. It chooses among the wide-area estimator, bad-data identification and two-ended."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from wabp.locate.bad_data import identification
from wabp.locate.bad_data.saturation import ignores_ct_of_other_line, with_saturation
from wabp.locate.compensated import with_section
from wabp.locate.least_squares import by_least_squares
from wabp.locate.wide_area.assessment import AreaAssessment
from wabp.locate.wide_area.estimator import estimate
from wabp.locate.wide_area.hidden_outage import may_be_bus_fault
from wabp.locate.wide_area.observation import AreaObservation
from wabp.locate.wide_area.prefault_state import SETTINGS as STATE
from wabp.locate.wide_area.problem import EstimationProblem, SearchBudget
from wabp.locate.wide_area.two_ended import by_two_ends
from wabp.model.model import Model


@dataclass(frozen=True)
class MethodSettings:
    """When the locator turns to another method."""

    ends_misfit: float = 0.8  # a line's own ends have half as many degrees of freedom as readings
    saturation_misfit: float = 0.7  # a better fit has no room for a saturating CT
    alternative_share: float = 0.1  # of the misfit: an alternative that does not fit either is taken if it leaves less
    likely_probability: float = 0.5  # likelier than not


SETTINGS = MethodSettings()


def locate(model: Model, observation: AreaObservation) -> AreaAssessment | None:
    """Locates one state of a disturbance, quickly enough to trip on. None if too few points are left."""
    problems = observation.problems()
    if (problem := next(problems, None)) is None:
        return None
    if observation.selection.circuit:
        return _finished(model, _on_selected_line(problem))
    return _finished(model, _in_area(problem, observation, problems))


def refine(model: Model, assessment: AreaAssessment) -> AreaAssessment | None:
    """The slow stages, for when no trip is waiting. None if there are none to run."""
    swarm = model.protection.compensated_solver == "swarm"
    if assessment.provisional:
        return _finished(model, identification.identify_bad_data(assessment), swarm)
    return _finished(model, assessment, swarm) if swarm and assessment.compensation else None


def _in_area(
    problem: EstimationProblem, observation: AreaObservation, alternatives: Iterable[EstimationProblem]
) -> AreaAssessment:
    """If `problem` does not fit, each alternative is tried before bad data is allowed for."""
    stated, tolerant = problem, observation.may_have_bad_data
    assessment = _unsaturated(estimate(identification.with_likely_outages(problem), must_fit=observation.is_rival))
    for other in alternatives if not assessment.fits else ():
        other.budget = problem.budget
        if (
            found := estimate(identification.with_likely_outages(other))
        ).misfit < assessment.misfit * SETTINGS.alternative_share or found.fits:
            stated, assessment = other, found
        if assessment.fits:
            break
    problem = assessment.problem
    if (
        tolerant
        and problem is not stated
        and (assessment.is_unconfirmed or not assessment.candidates)
        and identification.load_shows_gross_errors(stated)
    ):
        # Several lines that may be out can absorb any fault, where the true cause is a bad channel.
        found = identification.allow_for_bad_data(estimate(stated))
        if found.fits and found.fault_probability > SETTINGS.likely_probability:
            return found
    if tolerant and (not assessment.fits or identification.load_shows_gross_errors(problem)):
        problem.budget.left = max(problem.budget.left, SearchBudget().left / 2)
        # An outage that explains the load but not the fault is not borne out: the cause may be a third thing.
        is_outage_refuted = problem is not stated and not assessment.fits
        assessment = identification.allow_for_bad_data(assessment)
        if is_outage_refuted and not identification.gross_errors_explain_load(stated):
            assessment = replace(assessment, is_unconfirmed=True)
    if assessment.candidates and (first := assessment.candidates[0].element).kind == "line":
        # A line that is assumed to be open may draw almost anything, and so fits its neighbours' faults too.
        assumed = first.id in problem.extra_errors.unsure_lines.keys() - stated.extra_errors.unsure_lines.keys()
        if (assumed and problem.state.looks_open(first)) or ignores_ct_of_other_line(assessment):
            assessment = replace(assessment, is_unconfirmed=True)
    if tolerant and (problem is not stated or assessment.is_unconfirmed or not assessment.fits):
        assessment = identification.weigh_failed_ct(stated, assessment)
    if may_be_bus_fault(assessment):
        assessment = replace(assessment, is_unconfirmed=True)
    if assessment.points_removed or assessment.is_unconfirmed:
        assessment = replace(assessment, as_stated_problem=stated)
    return assessment


def _on_selected_line(problem: EstimationProblem) -> AreaAssessment:
    """The point on a line that its differential has selected.

    The measurements around it help if they fit. If not, its own ends are enough, and need no model behind them.
    """
    assert problem.selection.terminals is not None
    own = problem.chosen & problem.selection.terminals
    assessment = estimate(problem)
    if own.sum() < problem.chosen.sum():
        assessment = _unsaturated(assessment)
        if not assessment.fits or identification.load_shows_gross_errors(problem):
            tolerant = estimate(identification.with_gross_errors(problem))
            assessment = replace(tolerant, method="robust", provisional=True) if _holds(tolerant) else assessment
    if not _holds(assessment) or (assessment.misfit > SETTINGS.ends_misfit and (own == problem.chosen).all()):
        alone = estimate(
            assessment.problem.with_extra_errors(replace(assessment.problem.extra_errors, branches_only=True), own)
        )
        assessment = replace(alone if alone.misfit < SETTINGS.ends_misfit else by_two_ends(alone), method="two-ended")
    if problem.selection.circuit and problem.was_dead(problem.selection.circuit):
        return _seen_from_closed_terminal(assessment)
    on_circuit = 1 - sum(assessment.lower_level.values())
    return replace(assessment, fault_probability=float(assessment.candidates[0].in_reach * on_circuit))


def _seen_from_closed_terminal(assessment: AreaAssessment) -> AreaAssessment:
    """Switch-on-to-fault for a tee: only the leg that was closed has a voltage to hold the reach against."""
    area, observation = assessment.problem.area, assessment.problem.observation
    amperes = np.nan_to_num(np.abs(observation.superimposed).max(-1))
    closed = max(
        assessment.candidates,
        key=lambda each: amperes[[point.branch == each.element.id for point in area.points]].max(initial=0),
    )
    others = [replace(each, probability=0.0) for each in assessment.candidates if each is not closed]
    candidates = [replace(closed, probability=1.0), *others]
    return replace(assessment, candidates=candidates, fault_probability=float(closed.in_reach), lower_level={})


def _holds(assessment: AreaAssessment) -> bool:
    return assessment.fits and assessment.problem.state.misfit < STATE.max_load_misfit


def _unsaturated(assessment: AreaAssessment) -> AreaAssessment:
    """The assessment, or a better one that allows for CTs that saturate."""
    if (
        assessment.fault_probability > SETTINGS.likely_probability
        and assessment.misfit > SETTINGS.saturation_misfit
        and (problem := with_saturation(assessment))
    ):
        return found if (found := estimate(problem)).fits else assessment
    return assessment


def _finished(model: Model, assessment: AreaAssessment, swarm: bool = False) -> AreaAssessment:
    if model.protection.estimator == "least_squares":
        assessment = by_least_squares(assessment)
    return with_section(assessment, swarm)
