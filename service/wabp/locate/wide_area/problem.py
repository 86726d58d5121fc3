"""The estimation problem: one observation on one area, with every error that may have moved its measurements."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wabp.common.arrays import Complexes, Floats, Mask, present
from wabp.grid.sequence import to_phases, to_sequences
from wabp.locate.wide_area.algebra import unstacked
from wabp.locate.wide_area.measurement_model import MeasurementModel
from wabp.locate.wide_area.posterior import Measurements, Posterior, Unknowns
from wabp.locate.wide_area.prefault_state import ExtraErrors, PrefaultState
from wabp.locate.wide_area.series_voltages import add_bank_errors, add_induction_errors, zero_sequence_pu
from wabp.locate.wide_area.terminals import TerminalEstimates
from wabp.measure.observation import Observation
from wabp.model.circuit import Circuit, Element
from wabp.model.protected_circuit import ProtectedCircuit
from wabp.model.sources import inverter_sigmas_pu


@dataclass(frozen=True)
class TransientSettings:
    """The errors of a faulted grid's phasors, beyond those that the config states. All are rms."""

    saturated_share: float = 0.3  # of its current: the error of a saturating CT
    own_transient_share: float = 0.15  # the part of a transient's leakage that a channel does not share with the others
    # Left by waves, arcs and CVTs in a phase, of its own change and of its largest phase's, in units of its gain's
    # error.
    transient_shares: tuple[float, float] = (0.7, 0.35)
    movement_share: float = 0.5  # of the movement between the frames: their mean lies in the middle of it
    reactance_growth_share: float = 0.25  # the rms loss of a source's admittance, from X″ to X′
    subtransient_s: float = 0.04  # a usual machine's subtransient time constant
    rotor_rad_per_s2: float = 15.0  # the rms of a rotor's swing after t seconds, over t² and the change of its voltage
    earlier_stress_share: float = 0.3  # of the largest earlier change of voltage: what any machine may have felt of it
    first_emf_share: float = 0.25  # of that growth, in any direction, as a machine's two axes differ
    later_emf_share: float = 0.5  # the same after a further edge
    swing_emf_share: float = 0.3  # of a rotor's swing, in any direction, as exciters act too
    drift_noise_per_s: float = 10.0  # the error of a measured drift, in standard deviations of the noise
    drift_sigmas: float = 3  # a smaller drift before the fault is noise, and no swing
    drift_error_share: float = 0.05  # of a measured drift: what the model of a swing leaves out
    usual_drift_pu_per_s: float = 0.1  # of a swing's voltages, where none is measured
    following_share: float = 0.05  # of the fastest machine's drift: the least that any other is allowed
    drift_growth_per_s: int = 5  # a swing's drift itself changes so fast
    held_angle_rad: float = 0.0005  # the error of the pre-fault value's angle
    held_rad_per_s: float = 0.03  # and of its frequency
    held_rad_per_s2: float = 1.5  # and of that frequency's change, at 0.5 Hz a second
    lost_unbalance_share: float = 0.01  # of the load that an opened line carried: its zero and negative sequence
    least_current_pu: float = 0.05  # the least scale of the currents, for a disturbance that moves none
    least_voltage_pu: float = 0.005  # the same for the voltages
    fit_sigmas: float = 3  # of χ² above its mean: the stated errors explain less
    max_scans: int = 140  # along an element, for one result: bounds the time that a trip can wait
    rough_share: float = 0.1  # the error of a first estimate of an element's end currents
    idle_share: float = 0.01  # of the other end's current: an end with less may be open
    pinned_share: float = 0.01  # an end voltage that is known better than this replaces its first estimate
    freedom_factor: float = 10.0  # a free current's prior is this many times its expected size


SETTINGS = TransientSettings()
_IDENTITY = np.tile(np.eye(2, dtype=np.complex128), (3, 1, 1))


def any_currents(size_pu: float) -> Complexes:
    """The prior, as a Posterior's `free`, of an element that may draw any currents of about this size."""
    return _IDENTITY * SETTINGS.freedom_factor * size_pu


def about(drawn: Complexes) -> Complexes:
    """The same for one that draws any multiple of these currents in each sequence, and a little more."""
    return np.concatenate([drawn[..., None], _IDENTITY * SETTINGS.rough_share * np.abs(drawn).max()], -1)


def lost_flow(size_pu: float) -> Complexes:
    """The same for a line that has opened: the load that it carried is gone."""
    return np.asarray(
        _IDENTITY
        * size_pu
        * np.array([SETTINGS.lost_unbalance_share, 1, SETTINGS.lost_unbalance_share])[:, None, None],
        np.complex128,
    )


def open_terminal(line: Circuit, bus: str, size_pu: float) -> Complexes:
    """The same for a leg of a teed circuit that may be open at that bus. Such a break can hide no fault current."""
    port = line.admittance[:, :, [line.terminals.index(bus)]]
    return np.asarray(port / np.abs(port).max(1, keepdims=True) * SETTINGS.freedom_factor * size_pu, np.complex128)


@dataclass
class SearchBudget:
    """The scans along an element that are left for one result. They are counted, not timed, so every run agrees."""

    left: float = SETTINGS.max_scans


@dataclass(frozen=True)
class Selection:
    """What the relay elements have settled before the fit."""

    sound: frozenset[Element] = frozenset()  # these are not faulted, unless some channel is bad
    circuit: ProtectedCircuit | None = None  # this one is faulted
    phases: tuple[int, ...] | None = None  # in these phases
    terminals: Mask | None = None  # [point]: those at its ends


class EstimationProblem:
    """The measurements, pre-fault state and error model on which the hypotheses are fitted.

    `others` gives what elements that are known to be faulted or switching may draw, as for a Posterior. `area_before`
    is the grid as it was switched before the disturbance, if that differs.
    """

    def __init__(
        self,
        area: MeasurementModel,
        observation: Observation,
        chosen: Mask,
        extra_errors: ExtraErrors,
        others: Mapping[Element, Complexes] | None = None,
        area_before: MeasurementModel | None = None,
        state: PrefaultState | None = None,
        selection: Selection | None = None,
    ) -> None:
        self.selection = selection or Selection()
        self.budget = SearchBudget()
        self.area = area
        self.observation = observation
        self.chosen = chosen
        self.extra_errors = extra_errors
        self.others = others or {}
        self.area_before = area_before or area
        self.state = state or PrefaultState(
            self.area_before, chosen, observation.prefault, observation.noise, extra_errors
        )
        self.data = self._readings()
        magnitudes = np.abs(self.data.phases)
        self.current_pu = float(magnitudes[self.data.is_current].max(initial=SETTINGS.least_current_pu))
        self.voltage_pu = float(magnitudes[~self.data.is_current].max(initial=SETTINGS.least_voltage_pu))
        self.free = extra_errors.unknown_currents(area, self.current_pu, self.voltage_pu) | dict(self.others)

    def is_within_uncertainty(self, chi2: float) -> bool:
        """The χ² test: whether the stated errors explain so large a residual."""
        rows = len(self.data.vector)
        return bool(chi2 < rows + SETTINGS.fit_sigmas * np.sqrt(2 * rows))

    def meters_both_ends(self, element: Element) -> bool:
        points = [self.area.points[index] for index in self.data.points]
        return element.kind != "bus" and len({point.bus for point in points if point.branch == element.id}) == 2

    def idle_ends(self, line: Element) -> list[int]:
        """Its metered ends that carry no current, and so may be open."""
        now = np.abs(self.observation.prefault + self.observation.superimposed).max(-1)
        own = {self.area.points[at].bus: now[at] for at in self.data.points if self.area.points[at].branch == line.id}
        buses = self.area.model.grid.line[line.id].buses
        return [
            end for end, bus in enumerate(buses) if bus in own and own[bus] < SETTINGS.idle_share * max(own.values())
        ]

    def was_dead(self, circuit: ProtectedCircuit) -> bool:
        """Whether it is a tee with several legs that may be out. The model feeds no leg through another such."""
        return len(self.area.network.out.union(self.extra_errors.unsure_lines).intersection(circuit.lines)) > 1

    def load_into(self, line: Element) -> Complexes:
        """[end, phase]: the currents that flowed into a line before the disturbance."""
        area = self.area_before
        at_ends = unstacked(self.state.terminals(line).mean).reshape(3, 4)
        port = area.network.ports[:, area.network.branch_index[line.id]]
        return to_phases(((port @ at_ends[:, :2, None])[..., 0] + at_ends[:, 2:]).T)

    def with_extra_errors(self, extra_errors: ExtraErrors, chosen: Mask | None = None) -> "EstimationProblem":
        """The same problem with other errors allowed for, and perhaps on other points."""
        chosen = self.chosen if chosen is None else chosen
        problem = EstimationProblem(
            self.area, self.observation, chosen, extra_errors, self.others, self.area_before, selection=self.selection
        )
        problem.budget = self.budget
        return problem

    def later(self, observation: Observation, others: Mapping[Element, Complexes]) -> "EstimationProblem | None":
        """Another state of the same disturbance. None if too few points are left."""
        chosen = self.chosen & present(observation.superimposed)
        if chosen.sum() < 2:
            return None
        # A line that this area has out draws what it was given before.
        others = {**others, **{element: shape for element, shape in self.others.items() if self.area.is_out(element)}}
        return EstimationProblem(
            self.area, observation, chosen, self.extra_errors, others, self.area_before, self.state
        )

    def unknowns(self, voltages: Complexes, own: Element | None = None) -> Unknowns:
        """The unknowns of machines, inverters, banks, parallel lines, asymmetry and open buses.

        They are linearised on `voltages`, a first estimate of the superimposed voltage at every bus. `own` is the
        element that is being fitted.
        """
        unknowns = self._standing.copy()
        if len(self.area.tolerances.source_buses):
            self._add_machines(unknowns, voltages)
        network = self.area.network
        if len(plants := network.inverter_buses):
            sigmas = inverter_sigmas_pu(network.inverter_ratings_pu, voltages[:, plants], self.is_later_state)
            unknowns.add_at_buses(self.data, plants, sigmas)
        add_bank_errors(unknowns, self.data, voltages, own)
        if network.induced:
            add_induction_errors(unknowns, self.data, self._inducing_unknown(own), voltages)
        if not voltages.any():
            return unknowns
        coupling = self.area.coupling
        asymmetry = self.state.asymmetry if self.area is self.area_before else coupling.stated
        readings, buses = coupling.effects(voltages, self.data.points, asymmetry.mean)
        unknowns.add_asymmetry(readings, buses, asymmetry)
        if own and own.kind == "line" and self.is_later_state:
            # Part of the voltage between its buses may now lie across an open breaker.
            its = coupling.branch == self.area.network.branch_index[own.id]
            size = np.linalg.norm(asymmetry.mean[its])
            unknowns.add(readings[..., its] * size, buses[..., its] * size)
        return unknowns

    @property
    def is_later_state(self) -> bool:
        """Whether breakers may have opened since the fault began."""
        return self.observation.jump is not None

    def _inducing_unknown(self, own: Element | None) -> list[str]:
        """The coupled lines whose current along the shared route may not be that of the network's copy."""
        area, found = self.area, []
        for name in area.model.grid.couplings_of:
            if name in area.network.branch_index:
                line, is_whole = Element("line", name), all(side.is_whole for side in area.model.lines[name].inductions)
                is_abnormal = line in self.others or name in self.extra_errors.unsure_lines
                may_be_open = line == own and (self.is_later_state or area.is_out(line) or self.idle_ends(line))
                if is_abnormal or may_be_open or (own in (line, None) and not is_whole):
                    found.append(name)
        return found

    def _induced(self, line: Element, voltages: Complexes) -> tuple[Complexes, float]:
        """As TerminalEstimates has them."""
        network = self.area.network
        if not (network.induced and line.kind == "line" and (sides := self.area.model.lines[line.id].inductions)):
            return np.zeros(0, np.complex128), 0.0
        doubted = self._inducing_unknown(line)
        in_doubt = line.id in doubted or any(
            side.other in doubted or side.other not in network.branch_index for side in sides
        )
        drops = network.induced.drops(network.branch_index[line.id]) @ voltages[0]
        return drops, zero_sequence_pu(self.data, line.id, voltages) * in_doubt

    def _add_machines(self, unknowns: Unknowns, voltages: Complexes) -> None:
        """A machine's reactance grows from its subtransient value, and its rotor swings."""
        area, observation, buses = self.area, self.observation, self.area.tolerances.source_buses
        by_current = area.at_bus[:, self.data.points][:, :, buses], -area.network.impedance[:, :, buses]
        admittance = area.tolerances.source_admittance * np.array([[0], [1], [0]])
        growth = SETTINGS.reactance_growth_share * -np.expm1(-observation.lasted_s / SETTINGS.subtransient_s)
        stress = np.maximum(np.abs(voltages[1, buses]), SETTINGS.earlier_stress_share * observation.stress_pu)
        swing = np.minimum(SETTINGS.rotor_rad_per_s2 * stress * observation.lasted_s**2, 1)
        weakened = [part * (admittance * voltages[1, buses] * growth)[:, None] for part in by_current]
        unknowns.add(*(np.concatenate([part.sum(-1, keepdims=True), part / 2], -1) for part in weakened))
        unknowns.add(
            *(part * (1j * admittance * self.state.voltages[1, buses] * swing)[:, None] for part in by_current)
        )
        emf = (
            stress * growth * (SETTINGS.first_emf_share if observation.jump is None else SETTINGS.later_emf_share)
            + SETTINGS.swing_emf_share * swing
            + self._swing_pu
        )
        unknowns.add_currents(*by_current, emf * admittance)

    def posterior(self, voltages: Complexes, own: Element | None = None) -> Posterior:
        """With no fault: only unmetered currents and lines of unknown state draw anything."""
        free = {element: shape for element, shape in self.free.items() if element != own}
        return Posterior(self.data, voltages, self.unknowns(voltages), free, own)

    def bus_voltages(self, element: Element, drawn: Complexes) -> Complexes:
        """[sequence, bus]: the change, if the element draws about these currents and the rest is as the readings show.

        Asymmetry and tolerances act on these voltages, so an error of a fifth in them is one of percents in the fit.
        """
        return self.near(element, drawn, (self.area.bus_response(element) @ drawn[..., None])[..., 0]).voltages()

    def near(self, element: Element, drawn: Complexes, voltages: Complexes) -> Posterior:
        """The posterior if the element draws about these currents."""
        return Posterior(self.data, voltages, self.unknowns(voltages, element), self.free | {element: about(drawn)})

    def estimates(self, element: Element, drawn: Complexes, voltages: Complexes) -> TerminalEstimates:
        """The phasors at an element's terminals, from first estimates of what it draws and of the bus voltages."""
        area = self.area
        sigma = SETTINGS.freedom_factor * max(float(np.abs(drawn).max()), self.current_pu)
        found = Posterior(
            self.data, voltages, self.unknowns(voltages, element), self.free | {element: _IDENTITY * sigma}, element
        )
        ends = area.terminals(element)
        index = area.network.branch_index.get(element.id) if element.kind != "bus" else None
        superimposed = found.terminals(element)
        # Where the readings determine the end voltages, they are a better estimate than the first.
        pinned = unstacked(superimposed.mean).reshape(3, 4)[:, :2]
        spread = np.sqrt(np.abs(superimposed.covariance.diagonal()[:12])).reshape(3, 4)[:, :2].max(-1, keepdims=True)
        induced, induction_doubt_pu = self._induced(element, voltages)
        return TerminalEstimates(
            before=self.state.terminals(element),
            superimposed=superimposed,
            cost=found.cost - 12 * np.log(sigma),
            chi2=found.chi2,
            rows=len(self.data.vector),
            model_port=np.zeros_like(_IDENTITY) if index is None else area.network.ports[:, index],
            impedance=area.network.impedance[:, ends[:, None], ends],
            voltage_change=np.where(spread < SETTINGS.pinned_share * np.abs(pinned).max(), pinned, voltages[:, ends]),
            asymmetry=self.area_before.coupling.of_line(index, self.state.asymmetry),
            induced=induced,
            induction_doubt_pu=induction_doubt_pu,
        )

    @cached_property
    def _swing_pu(self) -> Floats:
        """[source]: how far each may have swung, from the drift before the disturbance."""
        observation, points, tolerances = self.observation, self.data.points, self.area.tolerances
        if observation.drift_per_s is None or not len(tolerances.source_buses):
            return np.zeros(len(tolerances.source_buses))
        drift = to_sequences(observation.drift_per_s[points])[:, 1]
        noise = SETTINGS.drift_noise_per_s * np.sqrt(observation.noise[points])
        if (np.abs(drift) < SETTINGS.drift_sigmas * noise).all():
            return np.zeros(len(tolerances.source_buses))
        weights = 1 / (noise + SETTINGS.drift_error_share * np.abs(drift))
        by_source = self.area.at_bus[1][np.ix_(points, tolerances.source_buses)] * tolerances.source_admittance[1]
        by_source *= weights[:, None]
        spread = np.full(
            by_source.shape[1], 3 * np.abs(drift[~self.data.is_current]).max(initial=SETTINGS.usual_drift_pu_per_s)
        )
        for _ in range(3):  # a few machines swing, and the others follow
            gain = spread[:, None] ** 2 * by_source.conj().T
            rates = gain @ np.linalg.solve(by_source @ gain + np.eye(len(points)), drift * weights)
            spread = np.abs(rates) + SETTINGS.following_share * np.abs(rates).max()
        return np.asarray(
            spread * (observation.elapsed_s + SETTINGS.drift_growth_per_s * observation.elapsed_s**2), np.float64
        )

    @cached_property
    def _standing(self) -> Unknowns:
        unknowns = Unknowns()
        self.extra_errors.open_buses(self.data, unknowns, self.voltage_pu)
        # The held value turns at the frequency before the fault, which may since have changed by 0.5 Hz a second.
        elapsed_s = self.observation.elapsed_s
        turn = 1j * (
            SETTINGS.held_angle_rad
            + SETTINGS.held_rad_per_s * elapsed_s
            + SETTINGS.held_rad_per_s2 * elapsed_s**2
            + self._swing_pu.max(initial=0) / 3
        )
        before = to_sequences(self.observation.prefault[self.data.points]).T
        unknowns.add(turn * before[..., None], turn * self.state.voltages[..., None])
        return unknowns

    def _readings(self) -> Measurements:
        area, observation = self.area, self.observation
        offset = np.where(area.is_current, observation.offset_share, 0.0)
        own = np.where(area.positive_only, 1.0, SETTINGS.own_transient_share) ** 2 * (
            offset**2 + observation.edge_share**2
        )
        jump = observation.superimposed if observation.jump is None else observation.jump
        variance = observation.noise[:, None] + own[:, None] * np.abs(jump) ** 2
        if observation.lasted_s:  # travelling waves, arcs and CVTs leave errors that no phasor model has
            squares = np.abs(observation.superimposed * area.gain_sigma[:, None]) ** 2
            own_share, largest_share = SETTINGS.transient_shares
            variance = variance + own_share**2 * squares + largest_share**2 * squares.max(-1, keepdims=True)
        if self.extra_errors.saturated is not None:
            variance = (
                variance
                + np.abs(SETTINGS.saturated_share * self.extra_errors.saturated * observation.superimposed) ** 2
            )
        if observation.uneven_share is not None:
            variance = variance + np.abs(observation.uneven_share[:, None] * observation.superimposed) ** 2
        if observation.movement is not None:
            variance = variance + np.abs(SETTINGS.own_transient_share * np.nan_to_num(observation.movement)) ** 2
        data = Measurements(area, self.chosen, observation.superimposed, variance)
        data.standing = to_sequences(observation.prefault[data.points]).T
        self.extra_errors.widen(data)

        def with_image(phases: Complexes, share: Floats | float) -> list[Complexes]:
            """A transient leaks into a phasor as a multiple of the change and of its conjugate."""
            scaled = np.nan_to_num(phases[data.points]) * np.reshape(share, (-1, 1))
            return [scaled, scaled.conj()]

        shared = with_image(jump, offset[data.points] / 2) + with_image(jump, observation.edge_share / 2)
        if observation.movement is not None:
            shared += with_image(observation.movement, SETTINGS.movement_share)
        columns = to_sequences(np.array(shared)).T
        self.shared_errors: Complexes = np.concatenate([columns, 1j * columns], -1)
        data.allow(self.shared_errors)
        return data
