"""What the wide-area estimator is given: the superimposed phasors of one area, and what is known beside them."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import chain

import numpy as np

from wabp.common.arrays import Complexes, Mask, present
from wabp.locate.wide_area.measurement_model import MeasurementModel
from wabp.locate.wide_area.prefault_state import ExtraErrors, PrefaultState
from wabp.locate.wide_area.problem import EstimationProblem, Selection
from wabp.measure.observation import Observation
from wabp.model.circuit import Element


@dataclass(frozen=True)
class CentreSettings:
    """Which metered points are fitted."""

    # Of a voltage's, in finding the centre: currents count only where no voltage is metered.
    current_weight_share: float = 1e-4


SETTINGS = CentreSettings()


@dataclass(frozen=True)
class AreaObservation:
    """One state of a disturbance, at the metered points of one area."""

    area: MeasurementModel
    phasors: Observation
    selection: Selection = field(default_factory=Selection)
    unsure_lines: Mapping[str, tuple[int, ...]] = field(default_factory=dict)  # which may be open; the poles, if known
    others: Mapping[Element, Complexes] = field(default_factory=dict)  # what other faults and switchings may draw
    area_before: MeasurementModel | None = None  # as it was switched before the disturbance, if that differs
    # Other readings of the same state, with less taken on trust. They are made only if the first does not fit.
    alternatives: Iterable[tuple[MeasurementModel, Observation]] = ()
    may_have_bad_data: bool = True  # whether to search for any, which is slow
    branches_only: bool = False  # trust the branches alone, and nothing that is said to stand at a bus
    earlier: EstimationProblem | None = None  # of the same disturbance: its pre-fault state is used, where it holds
    # It is a rival to `earlier`: fitted on the same points, and not in full if it is beyond the stated errors.
    is_rival: bool = False

    def problems(self) -> Iterator[EstimationProblem]:
        """For the phasors and then for each alternative, unless too few points are left to fit anything."""
        errors = ExtraErrors(unsure_lines=self.unsure_lines, branches_only=self.branches_only)
        for area, phasors in chain([(self.area, self.phasors)], self.alternatives):
            if (usable := present(phasors.superimposed)).sum() > 1:
                same = self.earlier.chosen & usable if self.earlier and self.is_rival else np.zeros_like(usable)
                chosen = same if same.sum() > 1 else self._nearest_points(area, phasors, usable)
                state = self._known_state(self.area_before or area, chosen, phasors, errors)
                yield EstimationProblem(
                    area, phasors, chosen, errors, self.others, self.area_before, state, self.selection
                )

    def _known_state(
        self, area: MeasurementModel, chosen: Mask, phasors: Observation, errors: ExtraErrors
    ) -> PrefaultState | None:
        state = self.earlier and self.earlier.state
        return state if state and state.holds_for(area, chosen, phasors.prefault, errors) else None

    def _nearest_points(self, area: MeasurementModel, phasors: Observation, usable: Mask) -> Mask:
        """To the largest change of voltage, with both ends of the selected line and of the heaviest currents."""
        sizes = np.where(usable, np.abs(phasors.superimposed).max(-1), 0)
        centre = area.points[int((sizes * np.where(area.is_current, SETTINGS.current_weight_share, 1)).argmax())].bus
        heaviest = [area.points[index].branch for index in (sizes * area.is_current).argsort()[-3:]]
        selected = [self.selection.circuit.name] if self.selection.circuit else []
        return area.nearest_points(centre, usable, [name for name in heaviest if name] + selected)
