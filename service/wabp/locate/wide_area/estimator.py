"""The weighted estimator: screen every element, fit the hypotheses on the likely ones, and rank them."""

from dataclasses import dataclass, replace

from wabp.locate.wide_area.assessment import AreaAssessment
from wabp.locate.wide_area.hypotheses import FaultFit, HypothesisFitter, NoFault
from wabp.locate.wide_area.problem import EstimationProblem
from wabp.locate.wide_area.ranking import rank
from wabp.locate.wide_area.screen import Screen, ScreenedCandidate, tolerant_fit
from wabp.locate.wide_area.terminals import CLOSED
from wabp.model.circuit import Element


@dataclass(frozen=True)
class EstimatorSettings:
    """Which of the screened candidates are fitted in full. Log odds are the screen's."""

    max_candidates: int = 24  # bounds the time of one fit
    nothing_seen_log_odds: float = 12.0  # no element is fitted unless it is so much likelier than no event at all
    fault_sag_pu: float = 0.2  # no line's opening moves a voltage so far
    # A wider shortlist for bad data, as the screen does not allow for wrong constants.
    wrong_line_log_odds: float = 40.0
    max_wrong_lines: int = 2  # taken from that: the faulted one, and a neighbour
    nothing_log_odds: float = 200.0  # beyond this, no event at all is not worth a fit


SETTINGS = EstimatorSettings()


def estimate(problem: EstimationProblem, must_fit: bool = False) -> AreaAssessment:
    """The posterior probability of each candidate, and of no fault, under the problem's errors.

    With `must_fit`, a result beyond those errors is of no use, and is not worked out in full.
    """
    tolerant = tolerant_fit(problem)
    screen = Screen(problem, tolerant.whitener, tolerant.known)
    fitter = HypothesisFitter(problem, tolerant)
    if circuit := problem.selection.circuit:
        # A differential cannot tell a fault from one behind a tap that the grid file lacks.
        places = [*(Element("line", leg) for leg in circuit.lines), *(Element("bus", bus) for bus in circuit.junctions)]
        assessment = rank(problem, [each for place in places for each in fitter.examine(screen.candidate_for(place))])
        return replace(assessment, runner_up_fits=screen.runners_up())
    is_hopeless = must_fit and not screen.could_fit
    sees_nothing = screen.nothing < screen.best + SETTINGS.nothing_seen_log_odds
    if is_hopeless:
        shortlist = []
    elif sees_nothing:
        # The free flow of a line that may be open can stand in for a fault on it, so the screen sees none.
        unsure = problem.extra_errors.unsure_lines if problem.voltage_pu > SETTINGS.fault_sag_pu else ()
        lines = [Element("line", name) for name in unsure if name in problem.area.network.branch_index]
        shortlist = [screen.candidate_for(line) for line in lines if line not in problem.others]
    elif problem.extra_errors.gains is None:
        shortlist = [
            screened
            for screened in screen.shortlist()
            if screened.switched or screened.element not in problem.selection.sound
        ]
    else:
        shortlist = screen.shortlist()
        wider = screen.shortlist(SETTINGS.wrong_line_log_odds)[len(shortlist) :]
        shortlist += [screened for screened in wider if screened.element.kind == "line" and not screened.switched][
            : SETTINGS.max_wrong_lines
        ]
    unexamined: list[ScreenedCandidate] = []

    def examine(wanted: list[ScreenedCandidate]) -> list[FaultFit | NoFault]:
        examined: list[FaultFit | NoFault] = []
        for count, screened in enumerate(wanted):
            if count == SETTINGS.max_candidates or (problem.budget.left <= 0 and count):
                unexamined.extend(wanted[count:])
                break
            examined += fitter.examine(screened)
        return examined

    found = examine(shortlist)
    if screen.nothing < screen.best + SETTINGS.nothing_log_odds or not found:
        # The cause may lie beyond the model, or be a swing.
        nothing = problem.posterior(problem.posterior(tolerant.voltages).voltages())
        found.append(NoFault("nothing", None, CLOSED, nothing.cost, nothing.chi2, 1.0))
    assessment = rank(problem, found)
    if shortlist and (not assessment.fits or assessment.suggests_open_end):
        # If one line may have an end open, so may every line whose end currents could explain the readings.
        examined = {screened.element for screened in shortlist if not screened.switched} | problem.selection.sound
        if further := [screened for screened in screen.open_ended_candidates() if screened.element not in examined]:
            assessment = rank(problem, found + examine(further))
    is_unconfirmed = sees_nothing and bool(shortlist)
    return replace(assessment, runner_up_fits=screen.runners_up(), unexamined=unexamined, is_unconfirmed=is_unconfirmed)
