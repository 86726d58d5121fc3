"""The one place that chooses how an observation is judged."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from wabp.arrays import Complexes, present
from wabp.locate import robust
from wabp.locate.case import Case
from wabp.locate.compensated import with_section
from wabp.locate.least_squares import by_least_squares
from wabp.locate.state import Allowance
from wabp.locate.verdict import Verdict
from wabp.locate.view import Element, View
from wabp.locate.weighted import estimate
from wabp.measure.observation import Observation


def first_case(
    view: View,
    seen: Observation,
    unsure_lines: Mapping[str, tuple[int, ...]] | None = None,
    others: Mapping[Element, Complexes] | None = None,
    view_before: View | None = None,
) -> Case | None:
    """On the points nearest to the disturbance. None if there are too few to fit anything."""
    usable = present(seen.change)
    if usable.sum() < 2:
        return None
    sizes = np.where(usable, np.abs(seen.change).max(-1), 0) * np.where(view.is_current, 1e-4, 1)
    chosen = view.nearest_points(view.points[int(sizes.argmax())].bus, usable)
    return Case(view, seen, chosen, Allowance(unsure_lines=unsure_lines or {}), others, view_before)


def judge(case: Case, tolerant: bool = True) -> Verdict:
    """Quick enough to trip on."""
    stated, case = case, robust.with_likely_outages(case)
    verdict = estimate(case)
    if tolerant and case is not stated and not verdict.suspects and robust.load_shows_gross_errors(stated):
        # Several lines that may be out can absorb any fault, where the true cause is a bad channel.
        other = robust.tolerate(estimate(stated))
        if other.fits and other.fault_probability > 0.5:
            return _finished(other)
    if tolerant and (not verdict.fits or robust.load_shows_gross_errors(case)):
        verdict = robust.tolerate(verdict)
    if verdict.suspects and (first := verdict.suspects[0].element).kind == "line":
        # A line that is guessed to be open may draw almost anything, and so fits its neighbours' faults too.
        guessed = first.id in case.allowance.unsure_lines.keys() - stated.allowance.unsure_lines.keys()
        if guessed and case.state.looks_open(first):
            verdict = replace(verdict, guessed_switching=True)
    if tolerant and (case is not stated or verdict.guessed_switching or not verdict.fits):
        verdict = robust.weigh_failed_ct(stated, verdict)
    return _finished(verdict)


def refine(verdict: Verdict) -> Verdict | None:
    """The slow stages, for when no trip is waiting. None if there are none to run."""
    swarm = verdict.case.view.metering.setup.config.protection.compensated_solver == "swarm"
    if verdict.rough:
        return _finished(robust.eliminate(verdict), swarm)
    return _finished(verdict, swarm) if swarm and verdict.compensation else None


def _finished(verdict: Verdict, swarm: bool = False) -> Verdict:
    if verdict.case.view.metering.setup.config.protection.estimator == "least_squares":
        verdict = by_least_squares(verdict)
    return with_section(verdict, swarm)
