"""Follows a located fault through its later frames: whether it persists, and which ends feed it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from wabp.common.arrays import Complexes
from wabp.elements.fault_detectors import SETTINGS as FAULT_DETECTOR
from wabp.grid.sequence import to_phases
from wabp.locate.wide_area.assessment import FittedCandidate
from wabp.locate.wide_area.fault_types import FaultKind
from wabp.locate.wide_area.hypotheses import ONE_END_OPEN, FaultFit, HypothesisFitter, NoFault
from wabp.locate.wide_area.hypotheses import SETTINGS as HYPOTHESIS
from wabp.locate.wide_area.problem import EstimationProblem
from wabp.locate.wide_area.ranking import HypothesisWeights
from wabp.locate.wide_area.terminals import CLOSED, OPEN, OpenPoles, TerminalEquations
from wabp.locate.wide_area.tolerant_fit import TolerantFit
from wabp.model.uncertainty import REFUTING_CHI2


@dataclass(frozen=True)
class TrackingSettings:
    """The hypotheses for a fault's later frames."""

    unseen_share: float = 0.2  # a fault current that is less certain than this share of the first one may be missed
    unseen_chi2_factor: float = 2  # times the best χ²: such a fault is not ruled out within this
    unseen_chi2: float = 30  # and this besides
    changed_type_prior: float = 0.01  # that the fault has spread to another phase since the last frame
    refuted_chi2: float = REFUTING_CHI2  # as the permissive fault_persists
    sure_probability: float = 0.999  # of a state, a type or a feeding end: as the permissive fault_within_reach
    # Times the best state's χ², or the usual one: an open end that fits worse even with any fault is not fitted.
    ruled_out_factor: float = 4
    voltage_rise_pu: float = 0.15  # across a fault: a lengthening arc, or an open line's charging, adds less
    distances: int = 9  # tried within the first interval, which is already narrow


SETTINGS = TrackingSettings()


@dataclass(frozen=True)
class TrackedState:
    """One candidate's present state, if it is the faulted one. The unmarked numbers are probabilities."""

    persists: float
    margin: float  # the chi-squared by which it beats every state without a fault
    hidden: bool  # it could go on, fed from an end that no device sees
    feeding_margins: tuple[float, float]  # the same for each end, over every state in which that end does not feed it
    end_currents: Complexes  # [end, phase], if it persists
    one_end_open: float
    weight: float  # how well this candidate explains the frame, beside the others
    refuted: bool  # another candidate explains the frame by the margin that a trip needs
    kind: FaultKind  # the likeliest type, if it persists
    kind_share: float
    may_be_another: bool  # it has a further phase or a higher voltage across it, which no breaker's opening gives
    breakers: OpenPoles  # the likeliest state, if it does not
    size_pu: float  # of the currents that the line draws from the model


def follow(
    problem: EstimationProblem, candidates: Sequence[FittedCandidate], may_evolve: bool
) -> tuple[list[TrackedState], float]:
    """Fits each candidate closed, open at either end, and cleared. Also gives the χ² of the best state."""
    first, likeliest = TolerantFit(problem), candidates[0].element
    tolerant = TolerantFit(problem, first.bus_voltages(likeliest, first.free_currents(likeliest)))
    fitter = HypothesisFitter(problem, tolerant)
    found: list[FaultFit | NoFault] = []
    sizes, bounds = [], []
    for candidate in candidates:
        drawn = tolerant.free_currents(candidate.element)
        sizes.append(max(float(np.abs(drawn).max()), candidate.current_pu))
        fitted, ruled_out = _states(fitter, candidate, drawn, may_evolve)
        found += fitted
        bounds.append(ruled_out)
    weights = HypothesisWeights(found, len(problem.data.vector))
    return [
        _tracked_state(problem, weights, *each) for each in zip(candidates, sizes, bounds, strict=True)
    ], weights.chi2


def _states(
    fitter: HypothesisFitter, candidate: FittedCandidate, drawn: Complexes, may_evolve: bool
) -> tuple[list[FaultFit | NoFault], dict[OpenPoles, float]]:
    """The states that were fitted, and the least χ² of each that was ruled out without a fit."""
    element, first = candidate.element, candidate.fit
    estimates = fitter.estimates(element, drawn)
    terminals = fitter.terminals(first.circuit, estimates, wrong=fitter.problem.extra_errors.gains is not None)
    faulted, sound = [CLOSED], [CLOSED, *[OPEN] * (element.kind != "bus")]
    if element.kind == "line":
        faulted += ONE_END_OPEN
        sound += ONE_END_OPEN * bool(first.circuit.unmetered)
        if len(poles := tuple(sorted(first.kind.phases))) < 3:
            faulted += [OpenPoles((end,), poles) for end in (0, 1)]
            sound.append(OpenPoles((0, 1), poles))
    maybe_before = first.scanner.equations.maybe_before
    low, high = candidate.interval
    distances = np.unique(np.linspace(low, high, SETTINGS.distances))
    found: list[FaultFit | NoFault] = list(fitter.switchings(element, terminals, sound, maybe_before))
    states = {state: TerminalEquations(terminals, state, maybe_before) for state in faulted}
    bounds = {state: equations.least_chi2() for state, equations in states.items()}
    best_chi2, ruled_out = np.inf, {}
    kinds = [] if may_evolve else [first.kind]
    for state in sorted(faulted, key=bounds.__getitem__):
        if bounds[state] > SETTINGS.ruled_out_factor * max(best_chi2, estimates.rows):
            ruled_out[state] = bounds[state]
            continue
        scanner = fitter.scanner(states[state], candidate.distance, candidate.current_pu, kinds)
        prior = (
            (HYPOTHESIS.open_pole_prior if 0 < len(state.poles) < 3 else 1.0)
            / (high - low or 1)
            / first.prior
            * first.kind.prior
        )
        for kind in dict.fromkeys([first.kind, *scanner.kinds[:2]]):
            if kind is first.kind or set(kind.phases) >= set(first.kind.phases):
                share = (1 if kind is first.kind else SETTINGS.changed_type_prior) / kind.prior
                scan = scanner.at(kind, distances)
                found.append(fitter.fit(element, scanner, kind, scan, prior * share))
                best_chi2 = min(best_chi2, scan.chi2.min())
    return found, ruled_out


def _tracked_state(
    problem: EstimationProblem,
    weights: HypothesisWeights,
    candidate: FittedCandidate,
    size_pu: float,
    ruled_out: Mapping[OpenPoles, float],
) -> TrackedState:
    persists, opened, hidden, total = 0.0, 0.0, False, 1e-200
    feeding = np.zeros(2)
    kinds: dict[FaultKind, float] = {candidate.fit.kind: 0.0}
    for fit, weight in zip(weights.fits, weights.of_fits, strict=True):
        if fit.element != candidate.element:
            continue
        mass = float(weight[fit.in_reach].sum())
        # A further phase with no current in it is no other state, and must not count against the fault.
        total += weight.sum() if fit.kind is candidate.fit.kind else mass
        persists += mass
        opened += mass * bool(fit.breakers.ends)
        unseen = fit.scan.current_sigma[fit.best] > SETTINGS.unseen_share * candidate.current_pu
        hidden |= bool(
            fit.kind is candidate.fit.kind
            and unseen
            and fit.scan.chi2[fit.best] < SETTINGS.unseen_chi2_factor * weights.chi2 + SETTINGS.unseen_chi2
        )
        kinds[fit.kind] = kinds.get(fit.kind, 0.0) + mass
        currents = fit.end_currents[:, fit.kind.phases]
        fed = (
            np.abs(currents).max(-1)
            > FAULT_DETECTOR.feeding_share * np.abs(to_phases(fit.scan.current[fit.best])).max()
        )
        feeding += mass * (fed & [end not in fit.breakers.ends for end in (0, 1)])
    sound = [
        pair
        for pair in zip(weights.of_no_faults, weights.no_fault, strict=True)
        if pair[1].element == candidate.element
    ]
    total += sum(weight for weight, _ in sound)
    # Priors must not trip: the state in which there is nothing to open has to be refuted by the measurements.
    gone = [state.chi2 for _, state in sound]
    own = [pair for pair in zip(weights.of_fits, weights.fits, strict=True) if pair[1].element == candidate.element]
    faulted = [*((fit.breakers, fit.scan.chi2.min()) for _, fit in own), *ruled_out.items()]
    near, far = (
        weights.margin(gone + [chi2 for breakers, chi2 in faulted if end in breakers.ends])
        * (feeding[end] > SETTINGS.sure_probability * total)
        for end in (0, 1)
    )
    hidden = hidden and not problem.meters_both_ends(candidate.element)
    state = max(sound, key=lambda pair: (pair[0], -pair[1].cost))[1].breakers
    kind = max(kinds, key=kinds.__getitem__)
    likeliest, first = max(own, key=lambda pair: pair[0].sum())[1], candidate.fit
    now_pu, first_pu = (first.kind.voltage_across_pu(fit.scan.voltage[fit.best]) for fit in (likeliest, first))
    return TrackedState(
        persists / total,
        weights.margin(gone),
        hidden,
        (float(near), float(far)),
        likeliest.end_currents,
        opened / total,
        total,
        weights.margin(gone + [chi2 for _, chi2 in faulted]) >= SETTINGS.refuted_chi2,
        kind,
        kinds[kind] / (sum(kinds.values()) + 1e-300),
        len(kind.phases) > len(first.kind.phases) or now_pu > first_pu + SETTINGS.voltage_rise_pu,
        state,
        size_pu,
    )
