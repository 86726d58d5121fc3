"""Runs scenarios on a metered grid."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from wabp.arrays import Complexes, Floats
from wabp.errors import InputError
from wabp.grid.model import Grid
from wabp.measure.metering import Metering
from wabp.measure.snapshot import Snapshot, Status
from wabp.measure.waveform import Waveform
from wabp.simulate import field, pmu
from wabp.simulate.actions import Action, Misread, Outage, Scenario, Swing
from wabp.simulate.circuit import Circuit, Solution
from wabp.simulate.signals import Signals, Stretch
from wabp.simulate.truth import Episode, episodes
from wabp.timestamps import SECOND_NS, from_iso

START_NS = from_iso("2026-01-01T00:00:00Z")
SAMPLES_PER_CYCLE = 80


class Simulator:
    """Exact, unless `field_seed` draws an installation's errors. `actual` replaces the grid, unknown to the config."""

    def __init__(self, metering: Metering, field_seed: int | None = None, actual: Grid | None = None) -> None:
        self.metering = metering
        self.field_seed = field_seed
        self._gains = np.ones((len(metering.points), 3), np.complex128)
        if field_seed is not None:
            random = np.random.default_rng(field_seed)
            self._gains = field.channel_gains(metering, random)
            actual = actual or field.as_built(metering.setup, random)
        self.circuit = circuit = Circuit(actual or metering.setup.grid)
        if not any(source.in_service for source in circuit.grid.sources):
            raise InputError(f"{metering.setup.config.grid}: a simulation needs at least one entry under 'sources'")
        # Rows of the buses' voltages followed by the branch ends' currents.
        self._rows = [
            len(circuit.bus_index)
            + 2 * circuit.branch_index[point.branch]
            + circuit.grid.branch[point.branch].buses.index(point.bus)
            if point.branch
            else circuit.bus_index[point.bus]
            for point in metering.points
        ]

    def run(self, scenario: Scenario, start_ns: int = START_NS) -> "Simulation":
        return Simulation(self, scenario, start_ns)

    def steady(self, *actions: Action) -> Complexes:
        """[point, phase]: the phasors once the actions have settled, whatever their times, with no noise."""
        phasors: Complexes = self.readings(self.circuit.solve(actions), actions).sum(axis=2)
        pmu.keep_positive_sequence(phasors, self.metering)
        return phasors

    def readings(self, solution: Solution, actions: Sequence[Action]) -> Complexes:
        """[point, phase, group]: a solution as the instruments read it."""
        gains = self._gains.copy()
        for action in actions:
            if isinstance(action, Misread):
                for row in self.metering.points_of[self.metering.device_index[action.device]]:
                    branch = self.metering.points[row].branch
                    if action.channel in ("all", "currents" if branch else "voltage") and action.branch in (
                        None,
                        branch,
                    ):
                        gains[row] *= action.gains
        values = np.concatenate((solution.volts, solution.amps.reshape(-1, *solution.volts.shape[1:])))
        return values[self._rows] * gains[..., None]


class Simulation:
    """One scenario, solved. Its outputs are worked out when asked for, and are the same each time."""

    def __init__(self, simulator: Simulator, scenario: Scenario, start_ns: int) -> None:
        self.simulator, self.scenario, self.start_ns = simulator, scenario, start_ns
        self.metering = metering = simulator.metering
        self.nominal_hz = metering.setup.grid.frequency_hz
        swings = [action for action in scenario.actions if isinstance(action, Swing)]
        swings_of_source = [
            tuple(s for s in swings if source in s.sources) for source in simulator.circuit.source_index
        ]
        groups = list(dict.fromkeys([(), *swings_of_source]))
        group_of_source = [groups.index(its_swings) for its_swings in swings_of_source]
        self._states: list[tuple[float, Solution]] = []
        stretches = []
        for start_s in scenario.steps_s():
            actions = scenario.in_force(start_s)
            solution = simulator.circuit.solve(actions, group_of_source)
            phasors = simulator.readings(solution, actions)
            # Arcs go out at a current zero and a failing instrument moves no current, so neither leaves an offset.
            before = self._states[-1][1] if self._states else solution
            made = bool(
                solution.fault_amps.keys() - before.fault_amps.keys() or before.open_poles - solution.open_poles
            )
            offsets = np.repeat(metering.is_current[:, None] & made, 3, axis=1)
            stretches.append(Stretch(start_s, phasors, offsets, np.asarray(~phasors.any(axis=2))))
            self._states.append((start_s, solution))
        self._signals = Signals(stretches, groups, scenario, self.nominal_hz)

    @cached_property
    def truth(self) -> list[Episode]:
        """Each flow of fault current, with the trips that it calls for. Empty if there is no fault."""
        return episodes(self.simulator.circuit, self._states, self.metering.setup.config.protection)

    def time_ns(self, time_s: float) -> int:
        """The stamp of a time in the scenario."""
        return self.start_ns + round(time_s * SECOND_NS)

    def snapshots(self, rate_hz: float | None = None, slower: Mapping[str, float] | None = None) -> list[Snapshot]:
        """What the concentrator would give the engine. `slower` has the rates of devices that report less often."""
        frames = self.frames(rate_hz)
        for name, device_hz in (slower or {}).items():
            due = np.isin(frames.times_ns, pmu.stamps_ns(self.start_ns, self.scenario.duration_s, device_hz))
            frames.status[~due, self.metering.device_index[name]] = Status.NOT_DUE
        return frames.snapshots(self.metering)

    def frames(self, rate_hz: float | None = None) -> pmu.Frames:
        """Every device's reports, by default one a cycle, in the performance class that the config gives it."""
        metering, rate_hz = self.metering, rate_hz or self.nominal_hz
        times_ns = pmu.stamps_ns(self.start_ns, self.scenario.duration_s, rate_hz)
        times_s = (times_ns - self.start_ns) / SECOND_NS
        phasors = np.empty((len(times_s), len(metering.points), 3), np.complex128)
        windows_ns = np.empty(len(metering.devices), np.int64)
        classes = np.array([device.performance_class or "P" for device in metering.devices])
        for name in set(classes):
            taps = pmu.filter_taps(name, self.nominal_hz, rate_hz)
            functions = pmu.filtered(self._signals, times_s, taps, self.nominal_hz, self.start_ns)
            points = classes[metering.device_of] == name
            phasors[:, points] = np.tensordot(functions, self._signals.weights[points], (1, 2))
            windows_ns[classes == name] = pmu.window_ns(taps, self.nominal_hz)
        status = np.zeros((len(times_s), len(metering.devices)), np.uint8)
        if random := self._random():
            phasors += field.noise(phasors, metering, random)
            status[random.random(status.shape) < field.ABSENT_SHARE] = Status.ABSENT
        pmu.keep_positive_sequence(phasors, metering)
        hertz = pmu.frequencies_hz(phasors, rate_hz, metering)
        frames = pmu.Frames(rate_hz, times_ns, phasors, status, hertz, self._closed(times_s), windows_ns)
        for action in self.scenario.actions:
            if isinstance(action, Outage):
                frames.suffer(action, times_s, metering)
        return frames

    def waveform(self, device: int, rate_hz: float | None = None) -> Waveform:
        """One device's samples, by default 80 a cycle. They are NaN during any Outage of it."""
        metering = self.metering
        times_ns = pmu.stamps_ns(
            self.start_ns, self.scenario.duration_s, rate_hz or SAMPLES_PER_CYCLE * self.nominal_hz
        )
        times_s = (times_ns - self.start_ns) / SECOND_NS
        points = np.array(metering.points_of[device], np.intp)
        samples = self._signals.weights[points] @ self._signals.functions(times_s)
        if random := self._random(device + 1):
            samples += field.sample_noise(samples, metering, points, random)
        name = metering.devices[device].name
        for action in self.scenario.actions:
            if isinstance(action, Outage) and action.device == name:
                samples[..., (times_s >= action.at_s) & (times_s < action.until_s)] = np.nan
        closed = self._closed(times_s).T[metering.contacts_of[device]]
        return Waveform(f"simulated {name}", device, points, times_ns, samples, closed)

    def waveforms(self, rate_hz: float | None = None) -> list[Waveform]:
        return [self.waveform(device, rate_hz) for device in range(len(self.metering.devices))]

    def _closed(self, times_s: Floats) -> NDArray[np.int8]:
        """[time, contact]: 1 while any pole is closed."""
        by_state = [
            [
                any((c.bus, c.branch, phase) not in state.open_poles for phase in range(3))
                for c in self.metering.contacts
            ]
            for _, state in self._states
        ]
        starts_s = [start_s for start_s, _ in self._states]
        return np.array(by_state, np.int8)[np.searchsorted(starts_s, times_s, "right") - 1]

    def _random(self, stream: int = 0) -> np.random.Generator | None:
        seed = self.simulator.field_seed
        return None if seed is None else np.random.default_rng([seed, self.start_ns % 2**63, stream])
