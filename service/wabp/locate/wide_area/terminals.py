"""What is known at the two ends of one element, and the equations that hold there for a state of its breakers."""

from dataclasses import dataclass
from functools import lru_cache
from typing import TypeVar, cast

import numpy as np

from wabp.common.arrays import Complexes, Floats
from wabp.grid.sequence import PHASES_FROM_SEQUENCES, SEQUENCES_FROM_PHASES
from wabp.locate.wide_area.algebra import Whitener, by_sequence, real_form, stacked, unstacked
from wabp.locate.wide_area.posterior import Gaussian
from wabp.model.asymmetry import Asymmetry
from wabp.model.circuit import DRAWN, SERIES, UNMETERED, VOLTAGES, Circuit
from wabp.model.lines import LineCircuit
from wabp.model.uncertainty import LINE_CONSTANTS


@dataclass(frozen=True)
class TerminalSettings:
    """The equations at an element's terminals."""

    usual_excess_chi2: float = 25.0  # of a true hypothesis's own few equations: a misfit of 1 is scaled to this
    open_pole_pu: float = 1e-3  # the rms current of an open pole, through grading capacitors and noise


SETTINGS = TerminalSettings()
# The unknowns are a circuit's phasors in each sequence, stacked. The relative errors of its constants follow them.
PHASORS = slice(0, -len(LINE_CONSTANTS))
CONSTANTS = np.arange(-len(LINE_CONSTANTS), 0)
ALL_POLES = (0, 1, 2)
Misfit = TypeVar("Misfit", float, Floats)


@dataclass(frozen=True)
class OpenPoles:
    """The poles that are open, and the ends at which they are."""

    ends: tuple[int, ...] = ()
    poles: tuple[int, ...] = ()


CLOSED = OpenPoles()
OPEN = OpenPoles((0, 1), ALL_POLES)


@dataclass(frozen=True)
class TerminalEstimates:
    """The phasors at an element's terminals, as the network gave them. The Gaussians are as in Posterior.terminals."""

    before: Gaussian
    superimposed: Gaussian
    cost: float  # of the element drawing whatever it likes, with the price of that freedom taken off
    chi2: float
    rows: int
    model_port: Complexes  # what the network holds for it: zero if it is out
    impedance: Complexes  # [sequence, 2, 2]: the network's, between its ends
    voltage_change: Complexes  # [sequence, end]: a first estimate, on which the errors of its constants act
    asymmetry: Asymmetry | None  # its own, as the load showed it
    induced: Complexes  # [induction]: the drops that the network gives it from parallel lines
    induction_doubt_pu: float  # the zero-sequence current whose induction may differ from that

    def chi2_with(self, excess: Misfit) -> Misfit:
        """With a hypothesis's own misfit added. That has few degrees of freedom, and must not hide among the many."""
        return cast(Misfit, np.maximum(self.chi2 + excess, excess * self.rows / SETTINGS.usual_excess_chi2))


class TerminalUnknowns:
    """The prior of one circuit's unknowns: its phasors, and the errors of its constants."""

    def __init__(
        self, circuit: Circuit, estimates: TerminalEstimates, constants: Gaussian, unmetered_sigma: Floats
    ) -> None:
        self.circuit = circuit
        self.estimates = estimates
        # A line that was out, or has corrected constants, draws more or less than the network's copy of it.
        rebase = np.tile(np.eye(4, dtype=np.complex128), (3, 1, 1))
        rebase[:, 2:, :2] = estimates.model_port - circuit.admittance
        superimposed = real_form(by_sequence(rebase))
        before = np.eye(24) if estimates.model_port.any() else superimposed
        self._count = count = SERIES + len(circuit.series_voltages)
        slots = np.arange(6 * count) % count
        at_ends, unmetered = np.flatnonzero(slots < UNMETERED), np.flatnonzero(slots == UNMETERED)
        self.mean = np.zeros(6 * count + len(CONSTANTS))
        self.mean[at_ends] = before @ estimates.before.mean + superimposed @ estimates.superimposed.mean
        self.mean[CONSTANTS] = constants.mean
        self.covariance = np.zeros((len(self.mean), len(self.mean)))
        self.covariance[np.ix_(at_ends, at_ends)] = (
            before @ estimates.before.covariance @ before.T
            + superimposed @ estimates.superimposed.covariance @ superimposed.T
        )
        self.covariance[unmetered, unmetered] = np.tile(unmetered_sigma**2, 2)
        self.covariance[np.ix_(CONSTANTS, CONSTANTS)] = constants.covariance
        # How the unknowns follow the currents that the network's model is made to draw.
        follow = np.zeros((3, count, 2), np.complex128)
        follow[:, :UNMETERED] = rebase @ np.concatenate([-estimates.impedance, np.tile(np.eye(2), (3, 1, 1))], 1)
        self.follow = by_sequence(follow)

        drawn = np.zeros((3, 2, count), np.complex128)
        drawn[:, :, DRAWN] = np.eye(2)
        currents = drawn.copy()
        currents[:, :, VOLTAGES] = circuit.admittance
        self.end_currents = by_sequence(currents)  # [sequence and end, complex unknown]
        self.by_constants = np.zeros((6, len(LINE_CONSTANTS)), np.complex128)
        if isinstance(circuit, LineCircuit):
            self.asymmetry = estimates.asymmetry or circuit.stated_asymmetry
            self.unbalance = self.asymmetry.size * abs(
                circuit.series_coupling[0, 2, 1] / circuit.sections.series[1]
            )  # I2/I1 under load
            slopes, signs = circuit.admittance_sensitivity
            near, far = estimates.voltage_change.T
            each = slopes * (near + signs[:, None] * far)
            self.by_constants = np.stack([each, each * signs[:, None]], -1).reshape(-1, 6).T
        if circuit.unmetered:
            drawn[:, :, UNMETERED] = -circuit.unmetered.transfer
        for index, series in enumerate(circuit.series_voltages, SERIES):
            drawn[:, :, index] = -series.transfer
        self.drawn = by_sequence(drawn)  # what is left for a fault to explain

    def set_series_voltage(self, index: int, mean: Complexes, root: Complexes, is_in_network: bool = False) -> None:
        """The prior of one: its mean by sequence, plus `root`, [sequence, error], times complex errors.

        If the network's copy of the line has it too, the currents that were estimated lack what it draws.
        """
        added = np.zeros((3, self._count), np.complex128)
        added[:, SERIES + index] = mean
        if is_in_network:
            added[:, DRAWN] = self.circuit.series_voltages[index].transfer * mean[:, None]
        self.mean[PHASORS] += stacked(added.ravel())
        rows = np.arange(SERIES + index, 6 * self._count, self._count)
        self.covariance[np.ix_(rows, rows)] = real_form(root @ root.conj().T)

    @property
    def load_pu(self) -> complex:
        """The positive-sequence current into its first end, before the disturbance."""
        return complex(self.estimates.model_port[1, 0] @ unstacked(self.estimates.before.mean).reshape(3, 4)[1, :2])

    def phase_currents(self) -> tuple[Complexes, Floats]:
        """[end, phase]: the currents into the circuit as the network gave them, and their rms errors."""
        by_sequence = self.end_currents.reshape(3, 2, -1)
        rows = np.einsum("ps,seu->epu", PHASES_FROM_SEQUENCES, by_sequence).reshape(6, -1)
        variance = ((real_form(rows) @ self.covariance[PHASORS, PHASORS]) * real_form(rows)).sum(-1).reshape(2, 2, 3)
        return (rows @ unstacked(self.mean[PHASORS])).reshape(2, 3), np.sqrt(np.abs(variance).mean(0))


class TerminalEquations:
    """Six complex equations, whitened: `residual` equals `design_matrix` times a fault's stacked currents."""

    def __init__(self, terminals: TerminalUnknowns, breakers: OpenPoles, maybe_before: bool = False) -> None:
        """maybe_before allows that the poles were already open, and never carried the model's load."""
        self.maybe_before = maybe_before
        self.terminals = terminals
        self.breakers = breakers
        design_matrix = np.eye(6, dtype=np.complex128)
        rows = terminals.drawn
        slack = np.zeros(6)
        if breakers.ends:
            design_matrix, rows, slack = self._opened()
        if isinstance(terminals.circuit, LineCircuit) and not terminals.estimates.model_port.any():
            # The network has it out, and so knows nothing of its asymmetry.
            amperes = np.abs(terminals.end_currents @ unstacked(terminals.mean[PHASORS])).reshape(3, 2)
            slack = np.hypot(slack, terminals.unbalance * amperes.min(-1).max())
        by_constants = terminals.by_constants
        if breakers.poles == ALL_POLES:  # the voltage between the buses is across the gap, and not the line
            by_constants = by_constants * [name == "c_nf_per_km" for name in LINE_CONSTANTS]
        matrix = np.concatenate([real_form(rows), -stacked(design_matrix @ by_constants)], 1)
        spread = terminals.covariance @ matrix.T
        self._errors = matrix @ spread + np.diag(np.concatenate([slack, slack]) ** 2 + 1e-12)
        self._misclosure = matrix @ terminals.mean
        whiten = Whitener(self._errors)
        self.residual = whiten(self._misclosure)
        self.design_matrix = whiten(real_form(design_matrix))
        self.gain = whiten(spread.T)  # [equation, unknown]
        self.covariance = terminals.covariance - self.gain.T @ self.gain
        _, log_jacobian = np.linalg.slogdet(rows @ terminals.follow + 1e-9 * np.eye(6))
        self.cost = terminals.estimates.cost + whiten.half_log_det - 2 * float(log_jacobian)

    def least_chi2(self) -> float:
        """No fault fits better: that of the currents in its open poles, which are the last of the equations."""
        first = 6 - len(self.breakers.ends) * len(self.breakers.poles)
        rows = np.array([*range(first, 6), *range(6 + first, 12)], np.intp)
        white = Whitener(self._errors[rows][:, rows])(self._misclosure[rows]) if len(rows) else np.zeros(0)
        return self.terminals.estimates.chi2_with(float(white @ white))

    def unknowns(self, left_over: Floats) -> Floats:
        """[..., unknown], once the equations hold. left_over is the residual that no fault explains."""
        return self.terminals.mean - left_over @ self.gain

    def end_currents(self, unknowns: Floats) -> Complexes:
        """[sequence, end]"""
        return (self.terminals.end_currents @ unstacked(unknowns[PHASORS])).reshape(3, 2)

    def _opened(self) -> tuple[Complexes, Complexes, Floats]:
        """The equations with poles open: such a pole carries no current, and has an unknown voltage across it."""
        terminals, ends, poles = self.terminals, self.breakers.ends, list(self.breakers.poles)
        blind_to_gaps = _blind_to_gaps(terminals.circuit, self.breakers)
        currents = terminals.end_currents.reshape(3, 2, -1)
        no_current = np.concatenate([PHASES_FROM_SEQUENCES[poles] @ currents[:, end] for end in ends])
        design_matrix = np.concatenate([blind_to_gaps, np.zeros((len(no_current), 6), np.complex128)])

        flow = abs(terminals.load_pu)
        by_reactance, _, by_capacitance = np.sqrt(terminals.covariance.diagonal()[CONSTANTS[:3]])
        whole_charging = terminals.circuit.charging_pu
        wrong_flow = flow * (self.maybe_before + 2 * by_reactance) + whole_charging * 2 * by_capacitance
        # With no fault, one end may well stay closed and charge the line.
        charging = whole_charging / 2 * (len(ends) == 2)
        wrong_charge = 0.0
        if isinstance(
            terminals.circuit, LineCircuit
        ):  # a wrong impedance moves the line's voltage, and so its charging
            amperes = np.abs(terminals.end_currents @ unstacked(terminals.mean[PHASORS])).max()
            by_zero_sequence = np.sqrt(terminals.covariance.diagonal()[CONSTANTS[3]])
            gamma_l_squared = terminals.circuit.sections.series * terminals.circuit.sections.shunt
            wrong_charge = amperes * np.abs(gamma_l_squared).max() * by_zero_sequence / 4
            # The load and charging current that an open end has lost were unbalanced by the line's asymmetry.
            wrong_flow += terminals.unbalance * (flow + whole_charging)
            wrong_charge += terminals.unbalance * whole_charging
        slack = np.concatenate(
            [
                np.full(len(blind_to_gaps), wrong_charge),
                np.full(len(no_current), wrong_flow + charging + SETTINGS.open_pole_pu),
            ]
        )
        return design_matrix, np.concatenate([blind_to_gaps @ terminals.drawn, no_current]), slack


@lru_cache(maxsize=256)
def _blind_to_gaps(circuit: Circuit, breakers: OpenPoles) -> Complexes:
    """The combinations of a circuit's end currents that no voltage across its open poles can move."""
    port = circuit.admittance
    common = port.sum(-1) + 1e-9
    both = [port[:, :, 0] - port[:, :, 1], common * np.abs(port).max() / np.abs(common).max()]
    shapes = [port[:, :, breakers.ends[0]]] if len(breakers.ends) == 1 else both
    gaps = [(shape * SEQUENCES_FROM_PHASES[:, [pole]]).ravel() for shape in shapes for pole in breakers.poles]
    return np.asarray(np.linalg.svd(np.transpose(gaps))[0][:, len(gaps) :].conj().T, np.complex128)
