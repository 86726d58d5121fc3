"""Location in spite of bad channels and wrong line constants (Mortazavi et al.).

`allow_for_bad_data` is quick, and may be tripped on: it allows for a gross error in every channel at once.
`identify_bad_data` runs when the fault is over: it finds the channels that are bad, and frees the line's constants.
"""

from dataclasses import dataclass, replace

import numpy as np

from wabp.common.arrays import Complexes, Floats, Mask
from wabp.events import CorrectedConstant, DroppedChannel
from wabp.grid.schema import Grid
from wabp.locate.bad_data.gross_errors import GrossErrors, find_gross_errors
from wabp.locate.bad_data.single_errors import with_one_ratio_free, without_dead_phases, without_single_error
from wabp.locate.wide_area.algebra import real_form
from wabp.locate.wide_area.assessment import AreaAssessment, FittedCandidate
from wabp.locate.wide_area.estimator import estimate
from wabp.locate.wide_area.hypotheses import SETTINGS as HYPOTHESIS
from wabp.locate.wide_area.hypotheses import WRONG_CONSTANTS, FaultFit, HypothesisFitter, NoFault
from wabp.locate.wide_area.problem import EstimationProblem
from wabp.locate.wide_area.ranking import rank
from wabp.locate.wide_area.screen import ScreenedCandidate
from wabp.locate.wide_area.terminals import CONSTANTS, TerminalEquations
from wabp.model.lines import LineCircuit, line_circuit
from wabp.model.uncertainty import LINE_CONSTANTS


@dataclass(frozen=True)
class BadDataSettings:
    """What bad data looks like, and how far it is searched for."""

    # The rms of a bad channel's error of ratio, of angle, and of a step at the fault.
    gross_error_shares: tuple[float, ...] = (0.05, 0.02, 0.04)
    bad_load_misfit: float = 3.0  # the load fits badly beyond this
    good_load_misfit: float = 1.5  # an error explains the load if it leaves less
    explained_share: float = 0.5  # of the load's χ²: bad channels explain it if they leave less
    dead_phase_share: float = 1 / 3  # of bad_load_misfit: a dead CT is tried first if it leaves less
    likely_probability: float = 0.5  # likelier than not
    sure_probability: float = 0.999  # a failed CT is preferred only for a fault that could trip
    better_factor: float = 2  # where nothing fits, the wider errors must divide χ² by this to be kept
    max_single_errors: int = 2  # with more, almost any fault would fit
    max_outages: int = 6  # lines that may explain the load: with more, none is singled out
    refined_probability: float = 1e-5  # a candidate any likelier in the provisional fit is fitted again
    max_refined: int = 8  # candidates: with more, the data cannot identify channels as well
    most_bad_share: float = 0.5  # of the channels: if more seem bad, the cause is common to them
    # A line is rebuilt with no less of its stated reactance, as the fit may be astray.
    least_reactance_factor: float = 0.6
    most_reactance_factor: float = 1.6  # and with no more
    # That X alone is wrong, given that some constant is: it is the one most often estimated.
    reactance_prior: float = 0.5
    other_constant_prior: float = 0.15  # the same for R, and for B
    all_constants_prior: float = 0.2  # the same for all three, as with a wrong length
    free_current_factor: float = 10  # times the fault current: its rms when it is left free
    least_constant_share: float = 0.02  # the rms error that any constant is allowed in this search
    identified_share: float = 0.25  # a constant is corrected only if the data narrow its spread to this share
    wrong_constant_factor: float = 1.5  # times its interval's half width: the stated value must lie well outside
    least_correction_share: float = 0.01  # a smaller one is not worth reporting


SETTINGS = BadDataSettings()
GROSS_ERRORS = np.array(SETTINGS.gross_error_shares)


def with_likely_outages(problem: EstimationProblem) -> EstimationProblem:
    """Frees the flow of each line whose being open would explain a pre-fault load that fits badly."""
    if (
        problem.state.misfit > SETTINGS.bad_load_misfit
        and 0 < len(lines := problem.state.lines_that_may_be_out()) <= SETTINGS.max_outages
    ):
        return problem.with_extra_errors(
            replace(
                problem.extra_errors, unsure_lines={**dict.fromkeys(lines, ()), **problem.extra_errors.unsure_lines}
            )
        )
    return problem


def load_shows_gross_errors(problem: EstimationProblem) -> bool:
    """Whether the load before the fault fits badly, and bad channels would explain that."""
    return (
        problem.state.misfit > SETTINGS.bad_load_misfit
        and with_gross_errors(problem).state.chi2 < problem.state.chi2 * SETTINGS.explained_share
    )


def gross_errors_explain_load(problem: EstimationProblem) -> bool:
    """Whether the load fits well with bad channels alone, and so needs no outage."""
    return with_gross_errors(problem).state.misfit < SETTINGS.good_load_misfit


def allow_for_bad_data(first: AreaAssessment) -> AreaAssessment:
    """Fits again with wider errors, then without single channels or lines, and stops at the first that fits."""
    assessment = _with_or_without_dead_phases(with_gross_errors(first.problem))
    known = replace(assessment.problem.extra_errors, gains=None)
    for _ in range(SETTINGS.max_single_errors):
        if (
            assessment.fits
            or assessment.problem.budget.left <= 0
            or (problem := without_single_error(assessment.problem)) is None
        ):
            break
        assessment = estimate(problem)
    if not assessment.fits:
        stepped = estimate(with_gross_errors(first.problem, steps=True)) if first.problem.budget.left > 0 else first
        if stepped.fits and stepped.fault_probability > SETTINGS.likely_probability:
            return replace(stepped, method="robust", provisional=True)
        if first.chi2 < SETTINGS.better_factor * assessment.chi2:
            return first
    removed = [
        _channel(first.problem, index, None)
        for index in np.flatnonzero(first.problem.chosen & ~assessment.problem.chosen).tolist()
    ]
    assumed = replace(assessment.problem.extra_errors, gains=None) != known
    return replace(
        assessment,
        method="robust",
        provisional=True,
        is_unconfirmed=assumed,
        points_removed=bool(removed),
        dropped=removed,
    )


def weigh_failed_ct(stated: EstimationProblem, assumption: AreaAssessment) -> AreaAssessment:
    """Tries one CT with any ratio or polarity, against a result that assumed an open line or a stopped machine.

    If that CT alone explains both the load and the disturbance as a fault, it is preferred. No line is named on that
    unless `assumption` has the same one.
    """
    for point, problem in with_one_ratio_free(stated) if stated.budget.left > 0 else ():
        if problem.state.misfit < SETTINGS.good_load_misfit and (found := estimate(problem)).fits:
            if found.fault_probability < SETTINGS.sure_probability:
                break
            a_fault = assumption.fits and assumption.fault_probability > SETTINGS.likely_probability
            agreed = a_fault and assumption.candidates[0].element == found.candidates[0].element
            if a_fault and not assumption.provisional and assumption.chi2 < found.chi2:
                return assumption if agreed else replace(assumption, is_unconfirmed=True)
            doubt = assumption.is_unconfirmed or not agreed
            dropped = [_channel(stated, point, None)]
            return replace(found, method="robust", is_unconfirmed=doubt, points_removed=True, dropped=dropped)
    return assumption


def identify_bad_data(provisional: AreaAssessment) -> AreaAssessment:
    """Finds the bad channels under each candidate, and ranks the candidates with a prior penalty for each channel."""
    if not provisional.candidates:
        return replace(provisional, provisional=False)
    candidates = [
        candidate for candidate in provisional.candidates if candidate.probability > SETTINGS.refined_probability
    ]
    if len(candidates) > SETTINGS.max_refined:
        return replace(provisional, provisional=False)
    strict = provisional.problem.with_extra_errors(replace(provisional.problem.extra_errors, gains=None))
    found: list[FaultFit | NoFault] = []
    gross_errors: dict[object, GrossErrors] = {}
    for candidate in candidates:
        fits, gross_errors[candidate.element] = _with_own_errors(provisional.problem, strict, candidate)
        found += fits
    assessment = rank(provisional.problem, found)
    best = assessment.candidates[0]
    gross, points = gross_errors[best.element], provisional.problem.data.points
    errors = gross.errors.reshape(3, -1) * GROSS_ERRORS[:, None]
    # If nothing fits even so, or most seem bad, the cause is not in single channels, and none is named.
    sure = gross.sure.reshape(3, -1).any(0)
    bad = np.flatnonzero(sure & assessment.fits & (sure.mean() <= SETTINGS.most_bad_share))
    dropped = [
        _channel(provisional.problem, points[index], None if errors[2, index] else complex(*errors[:2, index]))
        for index in bad
    ]
    return replace(
        assessment,
        fault_probability=provisional.fault_probability,
        unexamined=provisional.unexamined,
        lower_level=provisional.lower_level,
        margin=provisional.margin,
        runner_up_fits=provisional.runner_up_fits,
        points_removed=provisional.points_removed,
        is_unconfirmed=provisional.is_unconfirmed,
        method="robust",
        dropped=[*provisional.dropped, *dropped],
        corrected=_corrected(best, provisional.problem.area.model.grid),
    )


def _with_or_without_dead_phases(problem: EstimationProblem) -> AreaAssessment:
    """Fits a dead phase as an open pole and as a failed CT. The one that the load favours goes first."""
    if (corrected := without_dead_phases(problem)) is None:
        return estimate(problem)
    if (
        problem.state.misfit > SETTINGS.bad_load_misfit
        and corrected.state.misfit < SETTINGS.bad_load_misfit * SETTINGS.dead_phase_share
    ):
        return found if (found := estimate(corrected)).fits else estimate(problem)
    assessment = estimate(problem)
    return found if not assessment.fits and (found := estimate(corrected)).fits else assessment


def _gross_gains(problem: EstimationProblem, steps: bool = False) -> Floats:
    return np.asarray(np.repeat((GROSS_ERRORS * [1, 1, steps])[:, None], len(problem.area.points), 1), np.float64)


def with_gross_errors(problem: EstimationProblem, steps: bool = False) -> EstimationProblem:
    return problem.with_extra_errors(replace(problem.extra_errors, gains=_gross_gains(problem, steps)))


def _with_own_errors(
    unknown: EstimationProblem, strict: EstimationProblem, candidate: FittedCandidate
) -> tuple[list[FaultFit], GrossErrors]:
    element, fit = candidate.element, candidate.fit
    wrong_lines = (element.id,) if element.kind == "line" else ()
    fits = [fit]
    for _ in range(2):  # the second round is linearised on the first one's result
        gross = _find(strict, fit)
        shares = np.sqrt(gross.probabilities).reshape(3, -1)
        shares[2] = gross.bad.reshape(3, -1)[2]  # steps are too rare to be allowed for unseen
        gains = np.zeros((3, len(unknown.area.points)))
        gains[:, unknown.data.points] = shares * GROSS_ERRORS[:, None]
        problem = unknown.with_extra_errors(replace(unknown.extra_errors, gains=gains, wrong_lines=wrong_lines))
        fits = _refit(HypothesisFitter(problem), fit)
        fit = min(fits, key=lambda each: each.scan.cost[each.best] - np.log(each.prior))
    # What a channel's freedom costs is a part of the evidence, and is not to be tempered as a prior would be.
    return [replace(each, scan=replace(each.scan, cost=each.scan.cost + gross.penalty)) for each in fits], gross


def _drawn(fit: FaultFit) -> Complexes:
    """[sequence, end]: what the fault draws, with the wrong constants' share."""
    terminals, at = fit.scanner.equations.terminals, fit.best
    constants = fit.scan.unknowns[at, CONSTANTS] - terminals.mean[CONSTANTS]
    return np.asarray(fit.drawn + (terminals.by_constants @ constants).reshape(3, 2))


def _refit(fitter: HypothesisFitter, last: FaultFit) -> list[FaultFit]:
    element = last.element
    if not (isinstance(last.circuit, LineCircuit) and last.circuit.is_uniform):
        screened = ScreenedCandidate(element, 0.0, 0.0, _drawn(last), False)
        return [found for found in fitter.examine(screened) if isinstance(found, FaultFit)]
    estimates = fitter.estimates(element, _drawn(last))
    model = fitter.problem.area.model
    stated = model.grid.line[element.id]
    current_pu = float(np.linalg.norm(last.scan.current[last.best]))

    def fits(circuit: LineCircuit, wrong: Mask, prior: float, offset: Floats | None = None) -> list[FaultFit]:
        terminals = fitter.terminals(circuit, estimates, wrong, offset)
        equations = TerminalEquations(terminals, last.breakers, last.scanner.equations.maybe_before)
        return list(fitter.faults(element, fitter.scanner(equations, None, current_pu), prior))

    # A large error is not linear, so the line is rebuilt with the reactance found so far.
    scale = float(
        np.clip(
            _constant(last, 0) / stated.x_ohm_per_km, SETTINGS.least_reactance_factor, SETTINGS.most_reactance_factor
        )
    )
    rebuilt = line_circuit(stated.scaled(x_ohm_per_km=scale), model.grid, model.errors)
    as_stated, back = model.lines[element.id], np.array([1 / scale - 1, 0, 0, 0, 0])
    # Each constant is freed alone, since a resistance that is right tells a wrong reactance from a distance.
    reactance, resistance, capacitance, *_ = np.eye(len(LINE_CONSTANTS), dtype=bool)
    share = HYPOTHESIS.wrong_constants_prior
    return [
        *fits(as_stated, np.zeros_like(reactance), 1 - share),
        *fits(rebuilt, reactance, SETTINGS.reactance_prior * share, back),
        *fits(as_stated, resistance, SETTINGS.other_constant_prior * share),
        *fits(as_stated, capacitance, SETTINGS.other_constant_prior * share),
        *fits(rebuilt, np.ones_like(reactance), SETTINGS.all_constants_prior * share, back),
    ]


def _constant(fit: FaultFit, index: int) -> float:
    assert isinstance(fit.circuit, LineCircuit)
    return float(getattr(fit.circuit.line, LINE_CONSTANTS[index]) * (1 + fit.scan.unknowns[fit.best, CONSTANTS[index]]))


def _find(strict: EstimationProblem, fit: FaultFit) -> GrossErrors:
    """Linearises the fault about the fit, and looks for the channels that no such fault explains."""
    area, data, element, at = strict.area, strict.data, fit.element, fit.best
    voltages = (area.bus_response(element) @ _drawn(fit)[..., None])[..., 0]
    posterior = strict.posterior(voltages, own=element)
    response = area.response(element)[:, data.points]
    here, further = fit.circuit.fault_transfer(fit.scan.distances[at] + np.array([0, 1e-3]))
    current = fit.scan.current[at]
    by_current = here[..., None] * fit.kind.basis[:, None, :] * SETTINGS.free_current_factor * np.linalg.norm(current)
    by_distance = (further - here)[..., None] * current[:, None, None] * 300 * (fit.circuit.spans[-1][1] > 0)
    by_constants = fit.scanner.equations.terminals.by_constants.reshape(3, 2, -1) * np.maximum(
        WRONG_CONSTANTS, SETTINGS.least_constant_share
    )
    fault = data.stack(response @ np.concatenate([by_current, 1j * by_current, by_distance, by_constants], -1))
    errors = data.stack(data.gain_errors()) * np.repeat(GROSS_ERRORS, len(data.points))
    return find_gross_errors(posterior.white, posterior.whiten(fault), posterior.whiten(errors))


def _channel(problem: EstimationProblem, index: int, error: complex | None) -> DroppedChannel:
    """`error` is the share of the reading that is wrong."""
    point = problem.area.points[index]
    percent = None if error is None else round(100 * (1 / abs(1 - error) - 1), 1)
    return DroppedChannel(
        device=problem.area.metering.devices[point.device].name, branch=point.branch, error_percent=percent
    )


def _corrected(candidate: FittedCandidate, grid: Grid) -> list[CorrectedConstant]:
    """The line constants that the data both determine and show to be wrong."""
    fit = candidate.fit
    if not (isinstance(fit.circuit, LineCircuit) and fit.circuit.is_uniform):
        return []
    scan, equations = fit.scan, fit.scanner.equations
    weights = np.exp(scan.cost.min() - scan.cost) * fit.widths
    weights /= weights.sum()
    shares = fit.circuit.fault_transfer(scan.distances[fit.best : fit.best + 1])[0]
    design = equations.design_matrix @ real_form((shares[..., None] * fit.kind.basis[:, None, :]).reshape(6, -1))
    moved = equations.gain[:, CONSTANTS].T @ design
    by_current = (moved @ np.linalg.pinv(design.T @ design) * moved).sum(-1)
    corrected = []
    for index, key in enumerate(("x_ohm_per_km", "r_ohm_per_km", "c_nf_per_km")):
        errors = scan.unknowns[:, CONSTANTS[index]]
        mean = weights @ errors
        variance = weights @ (errors - mean) ** 2 + equations.covariance[CONSTANTS[index], CONSTANTS[index]]
        sigma, used = np.sqrt(max(variance, 0) + by_current[index]), getattr(fit.circuit.line, key)
        value, doubt = float(used * (1 + mean)), float(2 * sigma * used)
        stated = getattr(grid.line[candidate.element.id], key)
        if (
            sigma < SETTINGS.identified_share * WRONG_CONSTANTS[index]
            and abs(value - stated) > SETTINGS.wrong_constant_factor * doubt + SETTINGS.least_correction_share * stated
        ):
            interval = (round(value - doubt, 5), round(value + doubt, 5))
            corrected.append(
                CorrectedConstant.model_validate({"key": key, "value": round(value, 5), "interval": interval})
            )
    return corrected
