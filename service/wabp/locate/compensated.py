"""Lines with a shunt compensator (Ahmadinia and Sadeh).

The weighted estimator locates these itself, with the compensator's current as a further unknown. This module adds the
paper's two angle indices, and its own fit of distance and resistance by particle swarm.
"""

from dataclasses import dataclass, replace

import numpy as np

from wabp.arrays import Complexes, Floats
from wabp.events import Compensation
from wabp.grid.sequence import to_phases
from wabp.locate.algebra import unstacked
from wabp.locate.fault_types import Kind
from wabp.locate.paths import LinePath
from wabp.locate.terminals import PHASOR_UNKNOWNS
from wabp.locate.verdict import Verdict

THRESHOLD_DEG = 100.0
_PARTICLES = 50
_PULL = 2.0  # c1 and c2
_ROUNDS = 300
_SEED = 1


@dataclass(frozen=True)
class Ends:
    """The phasors at both ends of a compensated line, as [sequence, end] in per unit. Currents flow into the line."""

    path: LinePath
    voltages: Complexes
    currents: Complexes

    def carried(self, end: int, reach: Floats | float) -> tuple[Complexes, Complexes]:
        """[..., sequence]: the voltage and the onward current, at a share of the line's length from one end."""
        return _carry(self.path, self.voltages[:, end], self.currents[:, end], reach)

    @property
    def sections(self) -> tuple[float, float]:
        assert self.path.compensator is not None
        return self.path.compensator, 1 - self.path.compensator

    def angle_indices_deg(self, balanced: bool) -> tuple[float, float]:
        """Equations 9 and 10: near 180 for the faulted section, and near 0 for the sound one."""
        sequence = 1 if balanced else 2
        near, far = (self.carried(end, length)[0][sequence] for end, length in enumerate(self.sections))
        turned = self.currents[sequence] * self.path.series[1] * np.conj([near - far, far - near])
        first, second = np.degrees(np.abs(np.angle(turned))).tolist()
        return first, second

    def swarm(self, end: int, kind: Kind, reach_pu: float) -> tuple[float, float]:
        """The distance, and the resistance in per unit, of a fault in the section at one end (equation 29).

        The sound section gives the compensator's voltage. A trial fault gives another, and the two must agree.
        """
        length = self.sections[end]
        target = self.carried(1 - end, self.sections[1 - end])[0]

        def costs(trials: Floats) -> Floats:
            reach = trials[:, 0] * length
            voltage, arriving = self.carried(end, reach)
            # The current that must leave the fault for the compensator's voltage to come out right.
            angle = self.path.kappa * (length - reach)[:, None]
            leaving = (np.cosh(angle) * voltage - target) / (self.path.surge * np.sinh(angle))
            mismatch = _fault_mismatch(
                kind, to_phases(voltage), to_phases(arriving - leaving), trials[:, 1] ** 2 * reach_pu
            )
            return np.asarray(
                (np.abs(mismatch * np.sinh(angle[:, 1:2])) ** 2).sum(-1)
                / (trials[:, 1] ** 2 * reach_pu + abs(self.path.series[1]) * (length - reach)) ** 2,
                np.float64,
            )

        rng = np.random.default_rng(_SEED)
        places, speeds = rng.random((_PARTICLES, 2)) * 0.999, np.zeros((_PARTICLES, 2))
        own_best, own_costs = places.copy(), costs(places)
        for inertia in np.linspace(0.9, 0.2, _ROUNDS):
            own, shared = _PULL * rng.random((2, _PARTICLES, 2))
            speeds = inertia * speeds + own * (own_best - places) + shared * (own_best[own_costs.argmin()] - places)
            places = np.clip(places + np.clip(speeds, -0.2, 0.2), 0, 0.9999)
            found = costs(places)
            better = found < own_costs
            own_best[better], own_costs[better] = places[better], found[better]
        share, root = own_best[own_costs.argmin()].tolist()
        return abs(end - share * length), root**2 * reach_pu


def _carry(
    path: LinePath, voltage: Complexes, current: Complexes, reach: Floats | float
) -> tuple[Complexes, Complexes]:
    angle = np.multiply.outer(reach, path.kappa)
    return (
        np.cosh(angle) * voltage - path.surge * np.sinh(angle) * current,
        np.cosh(angle) * current - np.sinh(angle) / path.surge * voltage,
    )


def _fault_mismatch(kind: Kind, volts: Complexes, amperes: Complexes, resistance: Floats) -> Complexes:
    """[trial, 1]: the voltage across the fault, less what its resistance would drop.

    Two phases to earth are fitted between the phases, which suits both a shared resistance and one for each phase.
    """
    first, second = kind.phases[0], kind.phases[-1]
    if kind.single_phase:
        return (volts[:, first] - resistance * amperes[:, first])[:, None]
    return (volts[:, first] - volts[:, second] - resistance * (amperes[:, first] - amperes[:, second]) / 2)[:, None]


def with_section(verdict: Verdict, swarm: bool) -> Verdict:
    suspect = verdict.suspects[0] if verdict.suspects else None
    if not (suspect and isinstance(path := suspect.fit.path, LinePath) and path.compensator is not None):
        return verdict
    fit = suspect.fit
    at_ends = unstacked(fit.scanner.equations.terminals.mean[:PHASOR_UNKNOWNS]).reshape(3, 5)
    if suspect.element.id not in {point.branch for point in verdict.case.view.points}:
        at_ends = unstacked(fit.scan.unknowns[fit.best, :PHASOR_UNKNOWNS]).reshape(3, 5)
    voltages = at_ends[:, :2]
    ends = Ends(path, voltages, (path.bare_port @ voltages[..., None])[..., 0] + at_ends[:, 2:4])
    near_deg, far_deg = ends.angle_indices_deg(balanced=len(fit.kind.phases) == 3)
    end = int(suspect.distance > path.compensator)
    if swarm:
        # The indices choose, unless both are on one side of the threshold, as for a fault at the compensator.
        if (near_deg > THRESHOLD_DEG) != (far_deg > THRESHOLD_DEG):
            end = int(far_deg > THRESHOLD_DEG)
        distance, _ = ends.swarm(end, fit.kind, 2 * fit.reach_pu)
        interval = (min(suspect.interval[0], distance), max(suspect.interval[1], distance))
        suspects = [replace(suspect, distance=distance, interval=interval), *verdict.suspects[1:]]
        verdict = replace(verdict, suspects=suspects, method="compensated, swarm")
    elif verdict.method == "weighted":
        verdict = replace(verdict, method="compensated")
    section = Compensation(
        section="to" if end else "from", from_index_deg=round(near_deg, 1), to_index_deg=round(far_deg, 1)
    )
    return replace(verdict, compensation=section)
