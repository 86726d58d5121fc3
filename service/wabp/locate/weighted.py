"""The weighted estimator: screen every element, then weigh faults on the likely ones against harmless events."""

from wabp.locate.case import Case
from wabp.locate.hypotheses import Benign, Examiner, Fit
from wabp.locate.screen import MAX_LEADS, Screen, tolerant_covariance, whitener_of
from wabp.locate.terminals import CLOSED
from wabp.locate.verdict import Verdict, weigh

_NOTHING_SEEN = 12.0
_NOTHING_MARGIN = 200.0


def estimate(case: Case) -> Verdict:
    covariance, voltages = tolerant_covariance(case)
    screen = Screen(case, whitener_of(covariance))
    leads = screen.leads() if screen.nothing > screen.best + _NOTHING_SEEN else []
    found: list[Fit | Benign] = []
    examiner = Examiner(case)
    for lead in leads[:MAX_LEADS]:
        found += examiner.examine(lead)
    if screen.nothing < screen.best + _NOTHING_MARGIN or not found:
        # The cause may lie beyond the model, or be a swing.
        nothing = case.posterior(voltages)
        found.append(Benign("nothing", None, CLOSED, nothing.cost, nothing.chi2, 1.0))
    verdict = weigh(case, found)
    verdict.crowded = len(leads) > MAX_LEADS
    return verdict
