"""The hypotheses for one element: faults, switching, load, and faults on the next voltage level."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from wabp.common.arrays import Complexes, Floats, Mask
from wabp.common.pausing import spend
from wabp.grid.sequence import to_phases
from wabp.locate.wide_area.algebra import unstacked
from wabp.locate.wide_area.fault_types import ANY, BALANCED, KINDS, FaultKind
from wabp.locate.wide_area.posterior import Gaussian
from wabp.locate.wide_area.problem import EstimationProblem
from wabp.locate.wide_area.scan import Scan, Scanner
from wabp.locate.wide_area.screen import ScreenedCandidate
from wabp.locate.wide_area.series_voltages import set_bank_voltages, set_induced_voltages
from wabp.locate.wide_area.terminals import (
    ALL_POLES,
    CLOSED,
    OPEN,
    PHASORS,
    OpenPoles,
    TerminalEquations,
    TerminalEstimates,
    TerminalUnknowns,
)
from wabp.locate.wide_area.tolerant_fit import TolerantFit
from wabp.model.circuit import Circuit, Element
from wabp.model.lines import LineCircuit
from wabp.model.lumped import least_transformer_ohm
from wabp.model.per_unit import base_ohm


@dataclass(frozen=True)
class HypothesisSettings:
    """The hypotheses' priors, for one line's fault, and what makes a fit a fault."""

    bus_prior: float = 0.01  # a bus is faulted far less often than a line
    transformer_prior: float = 0.003  # and a transformer less still
    lower_level_prior: float = 1.0  # for each bus: the next voltage level has as many faults
    through_delta_prior: float = 0.05  # a delta winding, like inrush, gives currents of none of the ten types
    bypassed_prior: float = 0.05  # that a line's series capacitors are bypassed, when nothing has said so
    open_end_prior: float = 0.003  # that an end is open, when nothing has said so
    open_pole_prior: float = 0.1  # of one pole open, against all three
    # The rms errors of a line that was entered wrongly, as LINE_CONSTANTS.
    wrong_constant_shares: tuple[float, ...] = (0.12, 0.2, 0.1, 0.0, 0.0)
    wrong_constants_prior: float = 0.3  # once the data are known not to fit as stated
    # What a parallel line does to the zero sequence.
    coupled_constant_shares: tuple[float, ...] = (0.0, 0.0, 0.0, 0.4, 1.5)
    least_current_share: float = 0.05  # of the reach current: a smaller one is an error of the model
    shown_sigmas: float = 2  # a fault current must stand so far clear of its error
    charging_factor: float = 1.2  # and above the charging current by this, which an opened line loses
    largest_load_sag_pu: float = 0.7  # no load or machine moves its bus by more
    highest_voltage_pu: float = 1.1  # at which a load is held against the reach
    max_kinds: int = 3  # fault types that are fitted in full: the likeliest and its two neighbours
    ruled_out_chi2: float = 80.0  # behind the best: far beyond what any prior could make up
    # Of the line: if the screen's distance was further out, the errors are linearised again.
    far_out_share: float = 0.15
    plausible_misfit: float = 3  # a worse fit is not worth another try
    # By which closed breakers must fit worse than free end currents, before an open end is tried.
    open_end_chi2: float = 30
    point_scans: float = 0.25  # what a fit at one point takes from the search budget
    error_scale_factor: float = 1.5  # on the misfit: stated errors are limits, so a true fit's is about 2/3


SETTINGS = HypothesisSettings()
_SWITCHING_COST_MS = 0.4
WRONG_CONSTANTS = np.array(SETTINGS.wrong_constant_shares)
_COUPLED_CONSTANTS = np.array(SETTINGS.coupled_constant_shares)
PRIORS = {"line": 1.0, "bus": SETTINGS.bus_prior, "transformer": SETTINGS.transformer_prior}
_OPEN_POLES = [OpenPoles((0, 1), (pole,)) for pole in ALL_POLES]
ONE_END_OPEN = [OpenPoles((end,), ALL_POLES) for end in (0, 1)]


@dataclass(frozen=True)
class FaultFit:
    """A fault of one type on one stretch of an element."""

    element: Element
    kind: FaultKind
    scan: Scan
    scanner: Scanner
    prior: float
    reach_pu: float
    sees_unbalance: bool

    @property
    def circuit(self) -> Circuit:
        return self.scanner.equations.terminals.circuit

    @property
    def breakers(self) -> OpenPoles:
        return self.scanner.equations.breakers

    @cached_property
    def best(self) -> int:
        return int(self.scan.cost.argmin())

    @property
    def drawn(self) -> Complexes:
        """[sequence, end]: what the fault draws at its likeliest distance."""
        shares = self.circuit.fault_transfer(self.scan.distances[self.best : self.best + 1])[0]
        return np.asarray(shares * self.scan.current[self.best, :, None], np.complex128)

    @property
    def end_currents(self) -> Complexes:
        """[end, phase]: into the element, at its likeliest distance."""
        return to_phases(self.scanner.equations.end_currents(self.scan.unknowns[self.best]).T)

    @cached_property
    def impedances_pu(self) -> tuple[Floats, Floats]:
        return self.kind.impedances(self.scan.voltage, self.scan.current)

    def resistance_ohm(self, distance: float) -> float:
        resistance_pu = float(np.interp(distance, self.scan.distances, self.impedances_pu[0]))
        return max(resistance_pu, 0.0) * base_ohm(self.circuit.vn_kv)

    @cached_property
    def in_reach(self) -> Mask:
        """Where it is a fault, and not load or a current that the measurements cannot show."""
        size, impedance = np.linalg.norm(self.scan.current, axis=-1), self.impedances_pu[1]
        if self.kind.basis.shape[1] > 1 and not self.sees_unbalance:
            impedance = np.abs(self.scan.voltage[:, 1] / (self.scan.current[:, 1] + 1e-15))
        # A dead line has no voltage either, and the charging current that it has lost must not pass for a fault's.
        shown = (np.abs(self.scan.current[:, 1]) > SETTINGS.shown_sigmas * self.scan.current_sigma) & (
            size
            > max(SETTINGS.least_current_share / self.reach_pu, SETTINGS.charging_factor * self.circuit.charging_pu)
        )
        return np.asarray(shown & (impedance <= self.reach_pu), bool)

    @cached_property
    def half_gaps(self) -> Floats:
        """Between neighbouring distances. Where the evidence falls steeply, little of a wide gap counts."""
        steepness = np.maximum(np.abs(np.diff(self.scan.cost)) / 3, 1)
        return np.asarray(np.diff(self.scan.distances) / 2 / steepness, np.float64)

    @cached_property
    def widths(self) -> Floats:
        """The share of the element that each distance stands for."""
        if len(self.scan.distances) == 1:
            return np.ones(1)
        widths = np.zeros(len(self.scan.distances))
        widths[:-1] = self.half_gaps
        widths[1:] += self.half_gaps
        return widths


@dataclass(frozen=True)
class NoFault:
    """A no-fault hypothesis, with its evidence."""

    what: Literal["nothing", "injection", "switching", "lower level"]
    element: Element | None
    breakers: OpenPoles
    cost: float
    chi2: float
    prior: float


def _only_open_end_fits(closed: Sequence[FaultFit], estimates: TerminalEstimates) -> bool:
    """The line's end currents explain the readings, but not with its breakers closed."""
    return (
        estimates.chi2 < SETTINGS.plausible_misfit * estimates.rows
        and min(fit.scan.chi2.min() for fit in closed) > estimates.chi2 + SETTINGS.open_end_chi2
    )


class HypothesisFitter:
    """Fits the hypotheses of one estimation problem, element by element.

    Given its tolerant fit, the errors are linearised on that one's voltages, which halves the work. Where lines are
    coupled those are too rough, as what is induced hangs on which line is faulted or open.
    """

    def __init__(self, problem: EstimationProblem, tolerant: TolerantFit | None = None) -> None:
        self.problem = problem
        self._bus_voltages = (tolerant if tolerant and not problem.area.network.induced else problem).bus_voltages
        self._model = problem.area.model
        self._least_chi2 = np.inf

    def estimates(self, element: Element, drawn: Complexes) -> TerminalEstimates:
        """The phasors at an element's terminals, whatever it draws. `drawn` is a first estimate of that."""
        return self.problem.estimates(element, drawn, self._bus_voltages(element, drawn))

    def examine(self, screened: ScreenedCandidate) -> list[FaultFit | NoFault]:
        """Fits every hypothesis of a screened candidate.

        The errors are linearised on the screen's distance. If that was far out, they are linearised again.
        """
        found = list(self._examine(screened))
        fits = [each for each in found if isinstance(each, FaultFit) and each.element.kind == "line"]
        # An open end may fit better only because the errors were taken at the wrong place.
        if closed := [fit for fit in fits if fit.breakers == CLOSED]:
            best = min(closed, key=lambda fit: fit.scan.cost[fit.best])
            distance = best.scan.distances[best.best]
            if abs(distance - screened.distance) > SETTINGS.far_out_share and best.scan.chi2[
                best.best
            ] < SETTINGS.plausible_misfit * len(self.problem.data.vector):
                return list(self._examine(replace(screened, drawn=best.drawn))) or found
        return found

    def _examine(self, screened: ScreenedCandidate) -> Iterator[FaultFit | NoFault]:
        element = screened.element
        estimates = self.estimates(element, screened.drawn)
        known = self._known_states(element)
        circuits = self._model.circuits_of(element)
        if screened.switched:
            states = dict.fromkeys([OPEN, *_OPEN_POLES, *known] if known[1:] else [OPEN, *_OPEN_POLES])
            yield from self.switchings(element, self.terminals(circuits[0], estimates), list(states))
            return
        current_pu = float(np.abs(screened.drawn.sum(1)).max())
        if self._is_ruled_out(estimates.chi2):
            return
        for circuit, (wrong, prior) in itertools.product(circuits, self._constants_tried(element)):
            terminals = self.terminals(circuit, estimates, wrong)
            prior *= SETTINGS.bypassed_prior if isinstance(circuit, LineCircuit) and circuit.is_bypassed else 1
            fits: list[FaultFit] = []
            for state in known:
                scanner = self.scanner(TerminalEquations(terminals, state), None, current_pu)
                fits += self.faults(element, scanner, prior)
            if element.kind == "bus":
                yield from self._injection(element, scanner)
                yield from self._lower_level(element, scanner)
                if self._model.grid.bus[element.id].junction:  # a fault there is at the end of each leg
                    continue
            elif self.problem.selection.circuit and not known[1:] and (idle := self.problem.idle_ends(element)):
                for end in idle:
                    scanner = self.scanner(
                        TerminalEquations(terminals, ONE_END_OPEN[end], maybe_before=True), None, current_pu
                    )
                    fits += self.faults(element, scanner, prior)
            elif element.kind == "line" and not (known[1:] or wrong) and _only_open_end_fits(fits, estimates):
                for state in ONE_END_OPEN:
                    scanner = self.scanner(TerminalEquations(terminals, state, maybe_before=True), None, current_pu)
                    fits += self.faults(element, scanner, prior * SETTINGS.open_end_prior)
            yield from fits

    def _known_states(self, element: Element) -> list[OpenPoles]:
        """The states of its breakers that the topology allows."""
        poles = self.problem.extra_errors.unsure_lines.get(element.id)
        if element.kind != "line" or (poles is None and not self.problem.area.is_out(element)):
            return [CLOSED]
        return [CLOSED, *ONE_END_OPEN, *(OpenPoles(ends, poles) for ends in ((0,), (1,), (0, 1)) if poles)]

    def terminals(
        self, circuit: Circuit, estimates: TerminalEstimates, wrong: bool | Mask = False, offset: Floats | None = None
    ) -> TerminalUnknowns:
        """The unknowns at a circuit's terminals.

        `wrong` frees all of WRONG_CONSTANTS or some, and `offset` is where their prior is centred.
        """
        sigmas, unmetered_sigma = circuit.constant_sigmas, np.zeros(3)
        if isinstance(circuit, LineCircuit):
            sigmas = np.maximum(sigmas, WRONG_CONSTANTS * wrong)
            sigmas = np.maximum(sigmas, _COUPLED_CONSTANTS * self.problem.extra_errors.branches_only)
            if circuit.unmetered:
                sizes = np.abs(unstacked(estimates.superimposed.mean).reshape(3, 4))
                voltage_pu = sizes[:, :2].max(-1) + np.abs(circuit.sections.series) * sizes[:, 2:].max(-1) / 4
                unmetered_sigma = circuit.unmetered.sigmas_pu(voltage_pu)
        constants = Gaussian(np.zeros_like(sigmas) if offset is None else offset, np.diag(sigmas**2))
        terminals = TerminalUnknowns(circuit, estimates, constants, unmetered_sigma)
        if isinstance(circuit, LineCircuit) and circuit.series_voltages:
            set_induced_voltages(terminals, circuit)
            set_bank_voltages(terminals, circuit, may_have_bypassed=self.problem.is_later_state)
        return terminals

    def scanner(
        self, equations: TerminalEquations, distance: float | None, current_pu: float, kinds: Sequence[FaultKind] = ()
    ) -> Scanner:
        reactive_share = self._model.errors.stated.lines / 100
        return Scanner(equations, distance, max(current_pu, self.problem.current_pu), reactive_share, kinds)

    def faults(self, element: Element, scanner: Scanner, prior: float) -> Iterator[FaultFit]:
        """Scans each plausible fault type along each section."""
        circuit = scanner.equations.terminals.circuit
        kinds = scanner.kinds[
            : SETTINGS.max_kinds if self.problem.data.used[2].any() and not circuit.unmetered else None
        ]
        if circuit.unmetered:  # its balanced current can hide that a phase is sound
            kinds = [
                each for each in KINDS if each in kinds or (each.single_phase and each.phases[0] in kinds[0].phases)
            ]
        if phases := self.problem.selection.phases:
            kinds = [kind for kind in KINDS if tuple(sorted(kind.phases)) == phases]
        for kind in kinds:
            for start, stop in circuit.spans:  # each section has a peak of its own
                self.problem.budget.left -= 1 if stop > start else SETTINGS.point_scans
                scan = scanner.along(kind, start, stop, self._is_ruled_out)
                self._least_chi2 = min(self._least_chi2, float(scan.chi2.min()))
                yield self.fit(element, scanner, kind, scan, prior)

    def _is_ruled_out(self, chi2: float) -> bool:
        """Whether that χ² is too far behind the best so far, even if the errors are larger than stated."""
        return chi2 > self._least_chi2 + SETTINGS.ruled_out_chi2 * max(
            1.0, SETTINGS.error_scale_factor * self._least_chi2 / len(self.problem.data.vector)
        )

    def fit(self, element: Element, scanner: Scanner, kind: FaultKind, scan: Scan, prior: float) -> FaultFit:
        return FaultFit(
            element,
            kind,
            scan,
            scanner,
            prior * PRIORS[element.kind] * kind.prior,
            self._reach_pu(element, kind),
            bool(self.problem.data.used[2].any()),
        )

    def switchings(
        self, element: Element, terminals: TerminalUnknowns, states: Sequence[OpenPoles], maybe_before: bool = False
    ) -> Iterator[NoFault]:
        for state in states:
            equations = TerminalEquations(terminals, state, maybe_before)
            chi2 = float(equations.residual @ equations.residual)
            spend(_SWITCHING_COST_MS)
            prior = SETTINGS.open_pole_prior if 0 < len(state.poles) < 3 else 1.0
            yield NoFault(
                "switching", element, state, equations.cost + chi2 / 2, terminals.estimates.chi2_with(chi2), prior
            )

    def _constants_tried(self, element: Element) -> list[tuple[bool, float]]:
        if element.kind != "line" or self.problem.extra_errors.gains is None:
            return [(False, 1.0)]
        return [(False, 1 - SETTINGS.wrong_constants_prior), (True, SETTINGS.wrong_constants_prior)]

    def _reach_pu(self, element: Element, kind: FaultKind) -> float:
        bus = element.id if element.kind == "bus" else self._model.grid.branch[element.id].buses[0]
        line = element.id if element.kind == "line" else None
        return self._model.reach_ohm(len(kind.phases), line) / base_ohm(self._model.line_level_kv(bus))

    def _lower_level(self, bus: Element, scanner: Scanner) -> Iterator[NoFault]:
        """A fault behind a transformer that the grid file does not have, or that transformer's inrush."""
        vn_kv = scanner.equations.terminals.circuit.vn_kv
        least_pu = least_transformer_ohm(vn_kv) / base_ohm(vn_kv)
        for kind in dict.fromkeys([*scanner.kinds[: SETTINGS.max_kinds], ANY]):
            scan = scanner.at(kind, np.zeros(1), least_reactance_pu=least_pu)
            prior = SETTINGS.lower_level_prior * max(kind.prior, SETTINGS.through_delta_prior)
            yield NoFault("lower level", bus, CLOSED, float(scan.cost[0]), float(scan.chi2[0]), prior)

    def _injection(self, bus: Element, scanner: Scanner) -> Iterator[NoFault]:
        """A load, a capacitor or a machine: balanced, of any angle, and too small to be a fault."""
        scan = scanner.at(BALANCED, np.zeros(1), resistive=False)
        current, terminals = scan.current[0, 1], scanner.equations.terminals
        before = unstacked(terminals.estimates.before.mean)[4]
        superimposed = unstacked(scan.unknowns[0, PHASORS])[5] - before
        # A machine that has tripped is still in the model, and there it responds to the change of voltage.
        machines = [part.admittance[1] for part in self._model.at_bus[bus.id] if part.is_source]
        smallest = min(abs(current + admittance * superimposed) for admittance in [0, *machines])
        volts = abs(before + superimposed)
        if (
            smallest * self._reach_pu(bus, BALANCED) < min(volts, SETTINGS.highest_voltage_pu)
            and abs(superimposed) < SETTINGS.largest_load_sag_pu
        ):
            yield NoFault("injection", bus, CLOSED, float(scan.cost[0]), float(scan.chi2[0]), 1.0)
