"""Locates a fault from one set of phasors before it and one during it, as the papers do."""

import numpy as np

from wabp.arrays import Complexes
from wabp.config import Uncertainty
from wabp.locate.choose import first_case, judge, refine
from wabp.locate.verdict import Verdict
from wabp.locate.view import Views
from wabp.measure.metering import Metering
from wabp.measure.observation import Observation

EXACT = Uncertainty(**dict.fromkeys(Uncertainty.model_fields, 0.001))
CLOSE = Uncertainty(**dict.fromkeys(Uncertainty.model_fields, 0.1))
ORDINARY = Uncertainty()
_NOISE_PU = 1e-5  # the phasors have none, but the estimator needs a floor


class SteadyLocator:
    def __init__(self, metering: Metering) -> None:
        views = Views(metering)
        self._view = views.around(metering.points[0].bus, frozenset())
        self._bases = views.bases[:, None]

    def locate(self, before: Complexes, during: Complexes) -> Verdict:
        """From [point, phase] in volts and amperes, through every stage that the engine would run."""
        rows = self._view.rows
        before_pu, during_pu = ((phasors / self._bases)[rows] for phasors in (before, during))
        case = first_case(self._view, Observation(before_pu, during_pu - before_pu, np.full(len(rows), _NOISE_PU**2)))
        assert case is not None
        verdict = judge(case)
        return refine(verdict) or verdict
