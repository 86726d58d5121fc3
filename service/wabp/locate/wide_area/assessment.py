"""The wide-area estimator's result, and the rules by which it lists candidates and names a line."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from wabp.locate.interface import Assessment, Candidate
from wabp.locate.wide_area.hypotheses import FaultFit, NoFault
from wabp.locate.wide_area.prefault_state import SETTINGS as STATE
from wabp.locate.wide_area.problem import EstimationProblem
from wabp.locate.wide_area.screen import ScreenedCandidate
from wabp.model.circuit import Element
from wabp.model.protected_circuit import ProtectedCircuit
from wabp.model.uncertainty import MAX_MISFIT, REFUTING_CHI2


@dataclass(frozen=True)
class ListingSettings:
    """When a fault is located, a candidate listed and a line named."""

    listed_probability: float = 0.001  # a candidate any likelier is listed, and so keeps another from being named
    max_misfit: float = MAX_MISFIT  # as the permissive model_fits
    # A less likely fault gets no location, unless the next voltage level is its only rival.
    located_probability: float = 0.9
    # Enough for a line in that case: behind one bus there may be many others, each with its own next level.
    against_lower_level_probability: float = 0.002
    still_named_probability: float = 0.99  # a named line stays named above this, so that noise cannot make it flicker
    as_well_factor: float = 1.5  # times the best misfit: where the model does not hold, such a line cannot be ruled out
    as_well_chi2: float = 14  # a fit so little behind would be listed on its χ² alone
    least_doubtful_lines: int = 3  # listed by the screen's order, where a doubtful result has found only one
    doubtful_probability: float = 0.05  # given to each of those: enough to be seen, and no claim


SETTINGS = ListingSettings()


@dataclass(frozen=True, kw_only=True)
class FittedCandidate(Candidate):
    """A candidate with the likeliest of its fits."""

    interval: tuple[float, float] = field()
    misfit: float = field()
    resistance_ohm: float = field()
    fit: FaultFit

    def moved_to(self, distance: float, interval: tuple[float, float]) -> Self:
        """With another method's distance, and the resistance that the fit has there."""
        return replace(self, distance=distance, interval=interval, resistance_ohm=self.fit.resistance_ohm(distance))

    @property
    def in_reach(self) -> bool:
        return bool(self.fit.in_reach[np.abs(self.fit.scan.distances - self.distance).argmin()])

    @property
    def current_pu(self) -> float:
        return float(np.linalg.norm(self.fit.scan.current[self.fit.best]))


@dataclass(frozen=True, kw_only=True)
class AreaAssessment(Assessment):
    """An assessment with the fits behind it, from which the fault's later frames are tracked."""

    method: str = "weighted"
    candidates: Sequence[FittedCandidate]  # all that were fitted, likeliest first, with probabilities that sum to one
    problem: EstimationProblem
    fault_probability: float
    no_fault: NoFault | None  # the likeliest no-fault hypothesis
    no_fault_probability: float  # its share among those
    chi2: float  # of the best hypothesis of any kind
    margin: float  # the χ² by which a fault beats switching, load and no event at all
    breakers_probability: float  # that they are as in `no_fault`, if there is no fault within the reach
    lower_level: Mapping[Element, float]  # by bus: the probability of a fault on the next voltage level behind it
    unexamined: Sequence[ScreenedCandidate] = ()  # likely too, but beyond the search budget
    provisional: bool = False  # it allows for a gross error in every channel, and has not yet identified the bad ones
    points_removed: bool = False
    is_first_refuted: bool = False  # the likeliest fit fails the χ² test that another clearly passes
    is_unconfirmed: bool = False  # it assumes an outage or a bad CT, or a relay element or a later frame disputes it
    # A further fault that only one device shows, which meters an earlier fault's line too: it may hold old values.
    rests_on_one_device: bool = False
    as_stated_problem: EstimationProblem | None = None  # if the fit needed one of those two
    narrowed: Sequence[FittedCandidate] = ()  # the candidates as later frames have weighed them, if they have
    leg_disputed: bool = False  # an earlier assessment of this state named another leg of its circuit
    held_line: str | None = None  # that an earlier assessment of this fault has named

    @property
    def misfit(self) -> float:
        return self.chi2 / len(self.problem.data.vector)

    @property
    def fits(self) -> bool:
        return self.problem.is_within_uncertainty(self.chi2)

    def is_bettered_by(self, earlier: Self) -> bool:
        """Whether one of the same state had to assume more, and then fitted another place clearly better.

        This one has then passed its χ² test only narrowly, so that those assumptions were not tried.
        """
        return (
            earlier.rests_on_assumptions
            and earlier.candidates[0].element != self.candidates[0].element
            and (self.misfit - earlier.misfit) * len(self.problem.data.vector) > REFUTING_CHI2
        )

    @property
    def suggests_open_end(self) -> bool:
        """Whether some line seems to have an end open that nothing has reported."""
        return self.is_first_refuted or any(each.fit.scanner.equations.maybe_before for each in self.candidates[:1])

    @property
    def assumes_back_feed(self) -> bool:
        """Whether the likeliest line may be out, and is taken as live from one end, though another fits as well."""
        is_back_fed = len(self.candidates[0].fit.breakers.ends) == 1
        return is_back_fed and not self.problem.selection.circuit and self._line_in_service_fits_as_well

    @property
    def _line_in_service_fits_as_well(self) -> bool:
        """As the likeliest, if that may be out. It has fewer unknowns to pay for, so its evidence flatters it."""
        area, first = self.problem.area, self.candidates[0]
        if area.is_out(first.element):
            others = self.candidates[1:]
        elif self.problem.extra_errors.unsure_lines.get(first.element.id) == ():
            others = [each for each in self.candidates[1:] if not each.fit.breakers.ends]  # these assume no open end
        else:
            return False
        as_well = first.misfit + SETTINGS.as_well_chi2 / len(self.problem.data.vector)
        return any(
            each.element.kind == "line" and not area.is_out(each.element) and each.misfit < as_well for each in others
        )

    @property
    def rests_on_assumptions(self) -> bool:
        """Whether the grid is not as the model has it.

        Where one thing is open without anyone knowing, so may others be, and they cannot all be tried.
        """
        assumed = self.is_unconfirmed or self.suggests_open_end or self.assumes_back_feed
        return assumed or self.problem.state.misfit > STATE.max_load_misfit

    @property
    def is_located(self) -> bool:
        """Whether it is a fault, or a line's fault that only one on the next voltage level could pass for."""
        on_line = self.fault_probability * sum(
            each.probability for each in self.candidates if each.element.kind == "line"
        )
        at_any_level = self.fault_probability + sum(self.lower_level.values())
        return self.fault_probability > SETTINGS.located_probability or (
            at_any_level > SETTINGS.located_probability and on_line > SETTINGS.against_lower_level_probability
        )

    @property
    def is_credible(self) -> bool:
        """Whether its probabilities can be relied on: a differential selected the line, or the model holds."""
        model_holds = self.misfit < SETTINGS.max_misfit and not (self.unexamined or self.rests_on_assumptions)
        return (self.problem.selection.circuit is not None or model_holds) and not self.rests_on_one_device

    @cached_property
    def listed(self) -> list[FittedCandidate]:
        """The candidates that are likely enough to count."""
        candidates = self.narrowed or self.candidates
        for first in candidates[:1]:
            if (
                first.element == Element("line", self.held_line or "")
                and first.probability > SETTINGS.still_named_probability
            ):
                return [first]
        return [candidate for candidate in candidates if candidate.probability > SETTINGS.listed_probability]

    @property
    def named(self) -> FittedCandidate | None:
        alone = self._alone
        return alone if alone and self.faulted_circuit and not self._is_leg_in_doubt else None

    @cached_property
    def faulted_circuit(self) -> ProtectedCircuit | None:
        """The circuit that holds every listed candidate, if the result is credible. Its leg may be in doubt."""
        if not self.listed or self.listed[0].element.kind != "line":
            return None
        circuit = self.problem.area.model.protected_circuit(self.listed[0].element.id)
        is_fault = self.fault_probability > SETTINGS.located_probability
        is_within = all(circuit.includes(each.element) for each in self.listed)
        return circuit if is_fault and is_within and self.is_credible else None

    @property
    def _is_leg_in_doubt(self) -> bool:
        """A differential selects a teed circuit with no model, but only a model that holds can choose its leg."""
        if not self.faulted_circuit or len(self.faulted_circuit.lines) == 1:
            return False
        holds = self.misfit <= SETTINGS.max_misfit and not (self.rests_on_assumptions or self.leg_disputed)
        return not holds or self._line_in_service_fits_as_well or self.problem.was_dead(self.faulted_circuit)

    @property
    def resistance_ohm(self) -> float | None:
        alone = self._alone
        return alone.resistance_ohm if alone and self.fault_type == alone.fit.kind.name else None

    @property
    def reported(self) -> list[Candidate]:
        """Those that are listed, and any line that the screen found likely and that was not fitted.

        If the result is not credible, every line that fits about as well is added. A bus also stands for the next
        voltage level behind it, where that keeps a line from being named.
        """
        places = {each.element: (each.distance, each.probability) for each in self.listed}
        if not self.is_credible:
            for each in self.candidates:
                if each.element.kind == "line" and each.misfit < SETTINGS.as_well_factor * max(self.misfit, 1):
                    places[each.element] = each.distance, max(each.probability, SETTINGS.doubtful_probability)
            screened_lines = self.runner_up_fits[: SETTINGS.least_doubtful_lines] if len(places) < 2 else ()
            if self.is_first_refuted:  # the lines were ranked on a grid that is switched otherwise
                screened_lines = [fit for fit in self.runner_up_fits if fit.misfit < SETTINGS.max_misfit]
            for fit in screened_lines:
                places.setdefault(Element("line", fit.line), (fit.distance, SETTINGS.doubtful_probability))
        if self.faulted_circuit and self._is_leg_in_doubt:
            fitted = {each.element.id: each.distance for each in self.candidates}
            if self.problem.was_dead(self.faulted_circuit):  # the fit then says nothing of which leg it is
                places = {}
            for leg in self.faulted_circuit.lines:
                places.setdefault(Element("line", leg), (fitted.get(leg, 0.5), SETTINGS.doubtful_probability))
        for screened in self.unexamined:
            if screened.element.kind == "line" and not screened.switched:
                weight = max(screened.share * self.listed[0].probability, SETTINGS.listed_probability)
                places.setdefault(screened.element, (float(screened.distance), weight))
        if self.is_located and self.fault_probability <= SETTINGS.located_probability:
            for bus, probability in self.lower_level.items():
                if probability > SETTINGS.listed_probability:
                    places[bus] = 0.0, places.get(bus, (0, 0))[1] + probability / self.fault_probability
        total = sum(weight for _, weight in places.values())
        return [Candidate(element, weight / total, distance) for element, (distance, weight) in places.items()]

    @property
    def _alone(self) -> FittedCandidate | None:
        return (
            self.listed[0] if len(self.listed) == 1 and self.fault_probability > SETTINGS.located_probability else None
        )
