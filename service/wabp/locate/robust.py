from wabp.locate.case import Case
from wabp.locate.verdict import Verdict


def load_shows_gross_errors(case: Case) -> bool:
    return False


def tolerate(verdict: Verdict) -> Verdict:
    return verdict


def eliminate(verdict: Verdict) -> Verdict:
    return verdict
