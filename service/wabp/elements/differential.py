"""Line differential (87L), for each circuit that is metered at every terminal. It needs no model of the grid."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from wabp.common.arrays import Complexes, Floats, Indices, Mask
from wabp.grid.sequence import to_phases, to_sequences
from wabp.measure.metering import Metering
from wabp.model.model import Model
from wabp.model.per_unit import base_ohm


@dataclass(frozen=True)
class DifferentialSettings:
    """The line differential's fixed settings. Its pickup and slope are config keys."""

    # Of the charging current, added to the pickup: what a wrong capacitance or an open end leaves.
    charging_share: float = 0.6
    dropout_ratio: float = 0.7  # of the operating level: the hysteresis keeps a marginal fault from chattering
    standing_slope_share: float = 0.12  # a CT on the next tap, or reversed, gives more than this under load
    # Of the pickup plus charging current: load has no transients, so its check can be more sensitive.
    standing_pickup_share: float = 0.5
    # Of a standing differential's positive sequence: a fault has more negative sequence.
    standing_unbalance_share: float = 0.5
    # Of a standing differential's negative sequence: each end feeds this much, if it is a fault.
    both_ends_share: float = 0.1
    proving_load_pickups: float = 2.0  # under this much load a wiring mistake would have shown
    infeed_share: float = 0.8  # of the ends' superimposed currents: no saturating CT leaves so much in their sum
    constants_share: float = 0.05  # of a line's voltage drop: what wrong constants can add to it
    coupled_share: float = 0.1  # of the other sequence's drop: what a flat line couples into this one
    zero_sequence_share: float = 0.04  # the same, of the zero-sequence current's drop
    varistor_share: float = 0.35  # of a series capacitor's voltage: the most that its varistor's resistance adds
    across_factor: float = 3.0  # times that tolerance, across the drop: asymmetry moves it more that way
    vt_share: float = 0.02  # of the voltage: the error of a CVT in a transient
    vt_floor_pu: float = 0.003  # the noise of two VTs
    quiet_share: float = 0.2  # of a differential: exchanging two feeders explains it if no more is left
    unequal_share: float = 0.2  # of the sum of two ends' currents: a reversed CT leaves them more alike
    restrained_ratio: float = 0.3  # a line with less carries no fault within reach
    same_window_share: float = 0.2  # phasor windows that differ by more make a differential of any transient


SETTINGS = DifferentialSettings()


@dataclass(frozen=True)
class Currents:
    """The differential's quantities in one frame, in per unit.

    Arrays begin with [line], and are NaN where an end gave nothing.
    """

    ends: Complexes  # [line, terminal, phase], into the line. 0 beyond its last terminal
    differential: Complexes  # [line, phase], with the charging current taken off
    ratio: Floats  # [line, phase]: the differential over its pickup plus restraint. It operates from 1


def second_largest(values: Floats) -> Floats:
    """Along the last axis, which is the terminals: what two of them reach."""
    return np.asarray(np.sort(values)[..., -2], np.float64)


class Differential:
    """The restrained line differential of every circuit that is metered at all of its terminals.

    Its methods take whole frames, [point, phase] in per unit, and `lines`: indices into `names`. A teed circuit is one
    of these lines, under the name of its first leg. Those with fewer terminals than the most repeat their last row,
    with no weight.
    """

    def __init__(self, metering: Metering, model: Model) -> None:
        grid, points = model.grid, metering.points
        row_of = {(point.bus, point.branch): row for row, point in reversed(list(enumerate(points)))}
        self._metering = metering
        ends_of = {name: grid.terminals_of(name) for name in grid.line if name == grid.legs_of[name][0]}
        self.names = [name for name, ends in ends_of.items() if len(ends) > 1 and all(end in row_of for end in ends)]
        self.circuits = circuits = [model.protected_circuit(name) for name in self.names]
        self.index = {leg: index for index, circuit in enumerate(circuits) for leg in circuit.lines}
        self.counts: Indices = np.array([len(circuit.terminals) for circuit in circuits], np.intp)
        most = int(self.counts.max(initial=2))
        terminals = [[each.terminals[min(at, len(each.terminals) - 1)] for at in range(most)] for each in circuits]

        def voltage_row(current: int) -> int:
            own = metering.points_of[points[current].device][0]
            return own if points[own].branch is None else row_of.get((points[current].bus, None), -1)

        currents = [row_of[end] for ends in terminals for end in ends]
        self.current_rows: Indices = np.array(currents, np.intp).reshape(-1, most)
        self.voltage_rows: Indices = np.array([voltage_row(row) for row in currents], np.intp).reshape(-1, most)
        self.devices: Indices = metering.device_of[self.current_rows]
        self.positive_only: Mask = np.asarray(metering.positive_only[self.current_rows].any(-1), bool)
        kv = np.array([[grid.bus[bus].vn_kv for bus, _ in ends] for ends in terminals]).reshape(-1, most)
        self._to_one_base = (kv[:, :1] / kv * (np.arange(most) < self.counts[:, None]))[..., None]
        self._ports = np.zeros((len(circuits), 3, most, most), np.complex128)
        for ports, circuit, count in zip(self._ports, circuits, self.counts, strict=True):
            ports[:, :count, :count] = circuit.admittance
        self._shunts = (self._ports * self._to_one_base[:, None]).sum(2).swapaxes(1, 2)  # [line, end, sequence]
        self._slope = model.protection.differential_slope_percent / 100
        reach_ohm = np.array([model.reach_ohm(1, name) for name in self.names])
        self.least_pu: Floats = (
            model.protection.differential_pickup_percent
            / 100
            / reach_ohm
            * np.array([base_ohm(each) for each in kv[:, 0]])
        )
        self._allowance_pu = np.array(
            [each.tap_pu + sum(leg.largest_unmetered_pu for leg in each.legs) for each in circuits]
        )
        self._has_earthed_tap: Mask = np.array([each.has_earthed_tap for each in circuits], bool)
        # A tap's load draws negative sequence when a pole is open, whatever the buses' voltages.
        self._has_87lq: Mask = (self._allowance_pu > 0) & np.array([not each.tap_pu for each in circuits], bool)
        self.has_unmetered_current: Mask = self._allowance_pu > 0
        self.charging_pu: Floats = np.abs(self._shunts[:, :, 1].sum(-1))

    def comparable(self, window_ns: NDArray[np.int64]) -> Mask:
        """[line]: whether all ends have the same phasor filter. Otherwise any transient is a differential."""
        windows_ns = window_ns[self.devices]
        return np.asarray(np.ptp(windows_ns, axis=-1) <= SETTINGS.same_window_share * windows_ns.max(-1), bool)

    def measure(self, phasors: Complexes, lines: Indices) -> Currents:
        """The differential current of each line, and its ratio to the pickup plus restraint."""
        ends = phasors.take(self.current_rows.take(lines, 0), 0) * self._to_one_base.take(lines, 0)
        volts = self._voltages(phasors, lines)
        known = volts
        if np.isnan(volts).any():
            for _ in range(volts.shape[1] - 1):  # another terminal's stands in for one that is missing
                volts = np.where(np.isnan(volts), np.roll(volts, 1, axis=1), volts)
            known = np.where(np.isnan(volts), 0, volts)
        charging = to_phases((self._shunts.take(lines, 0) * to_sequences(known)).sum(1))
        if (balanced := self.positive_only[lines]).any():
            ends[balanced], charging[balanced] = (
                to_phases(to_sequences(each[balanced]) * [0, 1, 0]) for each in (ends, charging)
            )
        total = ends.sum(1)
        # An open line draws no charging current, whatever its buses' VTs show.
        differential = np.where(np.abs(total) < np.abs(total - charging), total, total - charging)
        if (earthed := self._has_earthed_tap[lines]).any():
            differential[earthed] -= differential[earthed].mean(-1, keepdims=True)
        sizes, allowance = np.abs(differential), self._allowance_pu[lines, None]
        restraint = (self.least_pu + SETTINGS.charging_share * self.charging_pu)[lines, None] + self._slope * np.abs(
            ends
        ).sum(1)
        ratio = sizes / (restraint + allowance)
        if (
            has_87lq := self._has_87lq[lines, None]
        ).any():  # 87LQ: a compensator draws negative sequence only in proportion to that voltage
            unbalance_pu = np.nan_to_num(np.abs(to_sequences(volts)[..., 2]), nan=1).max(-1, keepdims=True)
            negative = 3 * np.abs(to_sequences(differential)[:, 2:])
            by_negative = negative / (restraint.max(-1, keepdims=True) + 3 * allowance * unbalance_pu)
            largest = sizes == sizes.max(-1, keepdims=True)
            ratio = np.where(largest & has_87lq, np.maximum(ratio, by_negative), ratio)
        return Currents(ends, differential, ratio)

    def standing(self, phasors: Complexes, lines: Indices) -> Floats:
        """[line]: the standing differential under load, over the most that sound CTs give. 0 where it is a fault's.

        A fault draws negative sequence from two ends or more, and a bad CT shows it at one.
        """
        now = self.measure(phasors, lines)
        pickup = (SETTINGS.standing_pickup_share * (self.least_pu + self.charging_pu) + self._allowance_pu)[lines, None]
        level = (np.abs(now.differential) / (pickup + SETTINGS.standing_slope_share * np.abs(now.ends).sum(1))).max(-1)
        drawn, fed = to_sequences(now.differential), to_sequences(now.ends)[..., 2]
        shared = second_largest((fed * drawn[:, 2:].conj()).real) > SETTINGS.both_ends_share * np.abs(drawn[:, 2]) ** 2
        return np.asarray(
            np.where(
                shared & (np.abs(drawn[:, 2]) > np.abs(drawn[:, 1]) * SETTINGS.standing_unbalance_share), 0, level
            ),
            np.float64,
        )

    def exchanged(
        self, phasors: Complexes, line: int, level: Callable[[Complexes, Indices], Floats], faulted: bool = False
    ) -> list[int]:
        """The two currents of one device that are wired to each other's feeder, if that explains a line's differential.

        `level` measures the differential. That of the other feeder must be no worse for the exchange or, in a fault,
        must have operated too. Two parallel circuits may as well be exchanged at their far end, so all of their
        currents are given.
        """
        metering, rows = self._metering, self.current_rows[line, : self.counts[line]]
        for row in rows.tolist():
            for other in metering.points_of[metering.device_of[row]]:
                if metering.is_current[other] and other != row:
                    lines = np.array([line, *np.flatnonzero((self.current_rows == other).any(-1))], np.intp)
                    corrected = phasors.copy()
                    corrected[[row, other]] = phasors[[other, row]]
                    before, after = level(phasors, lines), level(corrected, lines)
                    spoilt = before[1:] < (SETTINGS.quiet_share * before[0] if faulted else after[1:])
                    if after[0] < SETTINGS.quiet_share * before[0] and not spoilt.any():
                        parallel = [each for each in lines[1:] if {*self.devices[each]} == {*self.devices[line]}]
                        return np.unique(self.current_rows[[line, *parallel]]).tolist() if parallel else [row, other]
        return []

    def voltage_drop_mismatch(self, phasors: Complexes, line: int) -> Floats:
        """[terminal]: how far the voltage drops are from a sound line's, over their tolerance, if its CT is not used.

        It is under 1 for a terminal whose CT is bad, or just inside which the fault lies, and NaN with no voltages. The
        zero sequence is left out, as parallel lines couple into it.
        """
        count, circuit = self.counts[line], self.circuits[line]
        volts = to_sequences(self._voltages(phasors, np.array([line]))[0, :count])[:, 1:]
        amperes, port = to_sequences(phasors[self.current_rows[line, :count]]), self._ports[line, 1, :count, :count]
        others = port * (1 - np.eye(count))
        mutual = others.sum(-1, keepdims=True)
        carried = (amperes[:, 1:] - port.diagonal()[:, None] * volts) / mutual
        drop = carried - volts
        size = np.linalg.norm(drop, axis=1) + 1e-12
        miss = carried - others @ volts / mutual
        # A through fault can make a varistor conduct, or bypass its bank. Either only adds to the drop.
        bypassed = 1j * sum(bank.x_pu for leg in circuit.legs for bank in leg.banks) * amperes[:, 1:]
        share = (miss * bypassed.conj()).real.sum(-1) / (np.linalg.norm(bypassed, axis=1) ** 2 + 1e-12)
        miss = miss - np.clip(share, 0, 1)[:, None] * bypassed
        along = np.abs((miss * drop.conj()).sum(-1)) / size
        allowed = SETTINGS.constants_share * size + SETTINGS.coupled_share * 2 * np.abs(drop).prod(-1) / size
        allowed += SETTINGS.zero_sequence_share * np.abs(amperes[:, 0] / mutual[:, 0])
        allowed += SETTINGS.varistor_share * np.linalg.norm(bypassed, axis=1)
        allowed += SETTINGS.vt_share * np.abs(volts).max() + SETTINGS.vt_floor_pu
        errors = np.maximum(along, np.linalg.norm(miss, axis=1) / SETTINGS.across_factor) / allowed
        return np.asarray(np.where(np.eye(count, dtype=bool), 0, errors).max(-1), np.float64)

    def is_infeed(self, before: Complexes, superimposed: Complexes, line: int) -> bool:
        """Whether load had proved every CT, and the ends' superimposed currents flow inwards."""
        rows = self.current_rows[line, : self.counts[line]]
        proven = np.abs(before[rows]).min() > SETTINGS.proving_load_pickups * (
            self.least_pu[line] + self.charging_pu[line] / 2
        )
        inward = (
            np.linalg.norm(superimposed[rows].sum(0))
            > SETTINGS.infeed_share * np.linalg.norm(superimposed[rows], axis=1).sum()
        )
        return bool(proven and inward)

    def faulted_without_prefault(self, phasors: Complexes, among: Indices) -> list[int]:
        """The lines that one frame shows to be faulted, where no load has proved the CTs and nothing else is known.

        The voltage drop must rule out a bad CT at each end. Close to a terminal it cannot. There two ends must feed
        unequal currents, which neither a wrong ratio nor a reversed CT gives, and every other current of their devices
        must be in a differential that restrains, which rules out exchanged feeders.
        """
        now = self.measure(phasors, among)
        ratio = now.ratio.max(-1)
        operating, sound_rows = among[ratio >= 1], self.current_rows[among[ratio < SETTINGS.restrained_ratio]]
        inside = [line for line in operating.tolist() if (self.voltage_drop_mismatch(phasors, line) > 1).all()]

        def is_close_in(line: int) -> bool:
            rows, metering = self.current_rows[line], self._metering
            ends = now.ends[among == line][0]
            sizes = np.linalg.norm(ends, axis=1)
            beside = np.flatnonzero(np.isin(metering.device_of, self.devices[line]) & metering.is_current)
            return bool(
                self.counts[line] == 2
                and self.is_fed_from_two_ends(phasors, line)
                and np.linalg.norm(ends[0] - ends[1], axis=-1) > SETTINGS.unequal_share * sizes.sum()
                and np.isin(np.setdiff1d(beside, rows), sound_rows).all()
            )

        return [
            line
            for line in operating.tolist()
            if not self.circuits[line].tap_pu
            and not any(other != line and np.isin(self.devices[other], self.devices[line]).any() for other in inside)
            and (line in inside or is_close_in(line))
        ]

    def is_fed_from_two_ends(self, superimposed: Complexes, line: int) -> bool:
        """Whether two terminals feed the differential. False data from one device makes it at that terminal alone."""
        ends = superimposed[self.current_rows[line, : self.counts[line]]]
        total = ends.sum(0)
        return bool(second_largest((ends @ total.conj()).real) > SETTINGS.both_ends_share * np.vdot(total, total).real)

    def _voltages(self, phasors: Complexes, lines: Indices) -> Complexes:
        rows = self.voltage_rows.take(lines, 0)
        volts = phasors.take(rows, 0)
        volts[rows < 0] = np.nan
        return volts
