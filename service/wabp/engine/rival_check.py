"""Tells a failed breaker from a second fault, which can look much alike where a line has no differential.

A later state of a fault is weighed against its rival: the line cleared at both ends, and a cause elsewhere. If the
rival fits clearly better, its fault takes this one's place. If only somewhat better, the trip is withheld.

A breaker's opening takes the voltages straight from one state to the next. Two faults at once sag them further than
either. Nor does an opening add a phase to a fault, or raise the voltage across it. After any of these signs, the trip
is withheld unless a fault on any other line is refuted.
"""

from dataclasses import dataclass

import numpy as np

from wabp.elements.history import FrameHistory, SuperimposedFrame
from wabp.engine.classifier import FaultClassifier
from wabp.engine.fault import TrackedFault
from wabp.engine.open_faults import OpenFaults
from wabp.engine.routes import SETTINGS as ROUTE
from wabp.engine.routes import WideAreaRoute
from wabp.locate.wide_area.assessment import AreaAssessment
from wabp.measure.observation import Observation
from wabp.model.uncertainty import REFUTING_CHI2


@dataclass(frozen=True)
class RivalSettings:
    """By how much a cause elsewhere must fit better than a failed breaker."""

    somewhat_better_chi2: float = 9.0  # a fault that may be anywhere gains a few by chance
    beyond_chance_chi2: float = 18.0  # and a cause of any kind, with its eight or so further unknowns, up to this
    clearly_better_chi2: float = 25.0  # beyond the margin that a trip needs
    poorer_factor: float = 1.4  # times the first state's misfit, or the usual one: a worse fit is poor
    usual_misfit: float = 0.6  # of a true state, since stated errors are limits
    least_misfit: float = 0.3  # what the instruments' errors leave even of the true state, so that no rival gains more
    likely_probability: float = 0.5  # likelier than not
    deeper_sag_ratio: float = 1.03  # a CVT's transient and the machines' decay add less


SETTINGS = RivalSettings()


class RivalCheck:
    """For the one open fault of a disturbance. It sets that fault's `wide_area.rivalled`."""

    def __init__(self, faults: OpenFaults, classifier: FaultClassifier, history: FrameHistory) -> None:
        self._open, self._classifier, self._history = faults, classifier, history
        self.is_contested = False  # the last fit was poor, or a fault elsewhere fitted too
        self._gain = 0.0  # the χ² by which the rival fitted better, when last tried
        self._tried_edge_ns = 0  # the last edge after which it was tried
        self._refuted: SuperimposedFrame | None = None  # the last frame that it fitted clearly better

    def replacement(
        self, fault: TrackedFault, frame: SuperimposedFrame, observation: Observation, edge_ns: int, after_misfit: bool
    ) -> AreaAssessment | None:
        """The fault that takes this one's place, if any. `after_misfit`: the frame before was not explained either."""
        route, first = fault.wide_area, fault.reporter.listed[0]
        self.is_contested = not route.fitted or route.misfit > SETTINGS.poorer_factor * max(
            fault.assessment.misfit, SETTINGS.usual_misfit
        )
        if not fault.reporter.circuit or route.ended or fault.state.failed_buses:
            return None
        has_changed = _has_open_end(fault) and (
            any(each.may_be_another for each in route.tracked_states)
            or self._history.passing_sag(fault.first) > SETTINGS.deeper_sag_ratio
        )
        if not (has_changed or self._is_in_doubt(fault, edge_ns, after_misfit)):
            return None
        self._tried_edge_ns, self._gain, probability = edge_ns, 0.0, 0.0
        own, others = (
            fault.assessment.as_stated_problem or fault.assessment.problem,
            self._open.free_elements(but=[fault]),
        )
        rival = self._classifier.assess_without(first.element, own, observation, others)
        if rival and rival.fits:
            self._gain = (route.misfit - rival.misfit) * len(rival.problem.data.vector) if route.fitted else np.inf
            probability = rival.fault_probability
        self.is_contested |= probability > SETTINGS.likely_probability or self._gain > SETTINGS.somewhat_better_chi2
        if rival and self._gain > SETTINGS.clearly_better_chi2:
            # One frame alone may be the start of an edge.
            if (after_misfit or route.rivalled) and self._classifier.is_fault(rival):
                return rival
            # The allowance for swinging machines grows with time, and must not be what makes a refuted state fit.
            self._refuted = frame if route.fitted else self._refuted
        refuted = self._refuted is not None and self._history.moved(frame, self._refuted) < ROUTE.same_state_share
        needed = float(
            np.interp(
                probability,
                [0, SETTINGS.likely_probability],
                [SETTINGS.beyond_chance_chi2, SETTINGS.somewhat_better_chi2],
            )
        )
        if rival and has_changed:
            route.may_have_spread = _other_line_fits(rival, route)
        route.rivalled = refuted or route.may_have_spread or self._gain > needed
        return None

    def _is_in_doubt(self, fault: TrackedFault, edge_ns: int, after_misfit: bool) -> bool:
        route, one_end_open = fault.wide_area, _has_open_end(fault)
        could_gain = (route.misfit - SETTINGS.least_misfit) * len(
            fault.assessment.problem.data.vector
        ) > SETTINGS.somewhat_better_chi2
        return (
            route.rivalled
            or self._gain > SETTINGS.somewhat_better_chi2
            or (one_end_open and could_gain and self._tried_edge_ns != edge_ns)
            or (self.is_contested and (one_end_open or after_misfit))
        )


def _other_line_fits(rival: AreaAssessment, route: WideAreaRoute) -> bool:
    """Whether a fault on another line is not refuted. Once an end of it opens, it may pass for any other cause."""
    refuted_misfit = route.misfit + REFUTING_CHI2 / len(rival.problem.data.vector)
    if route.may_have_spread:
        return rival.misfit < refuted_misfit
    return any(
        each.element.kind == "line" and each.in_reach and each.misfit < refuted_misfit for each in rival.candidates
    )


def _has_open_end(fault: TrackedFault) -> bool:
    return any(
        min(each.persists, each.one_end_open) > SETTINGS.likely_probability for each in fault.wide_area.tracked_states
    )
