"""What each three-phase quantity shows of its wiring by itself, and the words for what is found of it later."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from wabp.arrays import Complexes
from wabp.commission.findings import Finding, Severity
from wabp.grid.network import base_amperes
from wabp.measure.metering import Metering, Point
from wabp.yamlfile import one_line

SECONDARY_AMPS = 10.0  # twice the rating of a CT's secondary
_NOTHING = 0.002  # volts or amperes; less is no load even if it is meant as kA
_TO_PHASE_A = np.exp(2j * np.pi / 3 * np.arange(3))
_SIGNS = ((1, 1, 1), (-1, 1, 1), (1, -1, 1), (1, 1, -1))
# The largest difference between phases that load can cause. Currents on untransposed lines differ a good deal.
_VOLTAGE_SPREAD, _CURRENT_SPREAD, _SPREAD_AMPS = 0.06, 0.25, 15.0
_VOLTAGE_RANGE_PU = (0.8, 1.2)


@dataclass(frozen=True)
class Channel:
    """A metered point, as corrected so far."""

    metering: Metering
    row: int
    branch: str | None
    value: complex | None = None  # the positive sequence in per unit; None if it is of no use
    order: tuple[int, ...] = (0, 1, 2)  # for phases A, B and C, the config's entry that has it
    signs: tuple[int, ...] = (1, 1, 1)  # by the config's entries
    ratio: float = 1.0  # the reading over the true value
    is_dead: bool = False

    @property
    def point(self) -> Point:
        return self.metering.points[self.row]

    @property
    def base(self) -> float:
        kv = self.metering.setup.grid.bus[self.point.bus].vn_kv
        return base_amperes(kv) if self.branch else float(self.metering.nominal_volts[self.row])

    @property
    def is_faint(self) -> bool:
        """A clean current that is small enough to be a secondary one."""
        return bool(self.branch and self.value and not self.is_dead and abs(self.value) * self.base < SECONDARY_AMPS)

    def turned(self, thirds: int, sign: int = 1) -> "Channel":
        """With each phase taken from the entry that many further on, and with its polarity times sign."""
        assert self.value is not None
        return replace(
            self,
            value=complex(self.value * sign / _TO_PHASE_A[thirds]),
            order=self.order[thirds:] + self.order[:thirds],
            signs=tuple(own * sign for own in self.signs),
        )

    def finding(self, kind: str, what: str, change: str, severity: Severity = "error") -> Finding:
        point, message = self.point, f"{self.metering.label(self.row)} {what}"
        return Finding(
            severity, kind, message, change, self.metering.devices[point.device].name, point.bus, point.branch
        )

    def corrections(self) -> Iterator[Finding]:
        point = self.point
        if self.branch != point.branch:
            change = f"under the device's currents, list these channels for {self.branch}"
            yield self.finding("wrong_branch", f"is the current of {self.branch}", change)
        if self.order != (0, 1, 2) and len(point.channels) == 1:
            change = "mend the phase order at the device, which forms the positive sequence"
            yield self.finding("swapped_phases", f"is taken with phase {'ABC'[self.order.index(0)]} as A", change)
        elif self.order != (0, 1, 2):
            phases = ", ".join("ABC"[self.order.index(entry)] for entry in range(3))
            names = [
                list(names) if len(names) > 1 else names[0] for names in map(point.channels.__getitem__, self.order)
            ]
            yield self.finding(
                "swapped_phases", f"has its phases in the order {phases}", f"list them as {one_line(names)}"
            )
        kind = "reversed_ct" if self.branch else "reversed_vt"
        if self.branch and max(self.signs) < 0:
            verb = f"add {self.branch} to" if point.sign > 0 else f"take {point.branch} out of"
            yield self.finding(kind, "is reversed", f"{verb} the device's reversed_currents, or mend the CTs' polarity")
        elif min(self.signs) < 0:
            wrong = [" + ".join(names) for names, sign in zip(point.channels, self.signs, strict=False) if sign < 0]
            yield self.finding(kind, f"is reversed in {', '.join(wrong)}", "swap the leads, or invert it in the device")
        if self.ratio != 1:
            instrument = "CT" if self.branch else "VT"
            change = f"multiply the {instrument} ratio in the device by {1 / self.ratio:.3g}"
            yield self.finding("wrong_ratio", f"reads {self.ratio:.3g} times the true value", change)


def inspect(metering: Metering, phasors: Complexes) -> tuple[list[Channel], list[Finding]]:
    """Each point, with its phases put in order, and the findings that no correction can stand for."""
    channels, findings = [], []
    for row, point in enumerate(metering.points):
        channel, finding = Channel(metering, row, point.branch), None
        if np.isfinite(phasors[row]).all():
            channel, finding = _balance(channel, phasors)
        elif np.isfinite(phasors[metering.points_of[point.device]]).any():
            finding = channel.finding("no_data", "gave no values", "check its channel names, and the device's inputs")
        if not point.branch and channel.value is not None and (wrong_size := _voltage_size(channel)):
            channel = replace(channel, value=None)
            findings.append(wrong_size)
        channels.append(channel)
        findings += [finding] if finding else []
    return channels, findings


def _agree(values: Complexes, is_current: bool, slack_amps: float = _SPREAD_AMPS) -> bool:
    """Whether phases that have been turned onto phase A are alike."""
    size = np.abs(values).max()
    allowed = _CURRENT_SPREAD * size + min(slack_amps, size / 2) if is_current else _VOLTAGE_SPREAD * size
    return bool(size and np.abs(values[:, None] - values).max() <= allowed)


def _balance(channel: Channel, phasors: Complexes) -> tuple[Channel, Finding | None]:
    phases, is_current = phasors[channel.row], channel.branch is not None
    size = np.abs(phases).max()
    # Noise may fall into any pattern, so a small current has to be cleanly balanced, and in a plain one.
    is_small = size < (SECONDARY_AMPS if is_current else 0.02 * channel.base)
    for signs, order in product(_SIGNS[:1] if is_small else _SIGNS, ((0, 1, 2), (0, 2, 1))):
        values = (phases * signs)[list(order)] * _TO_PHASE_A
        if size > _NOTHING and _agree(values, is_current and not is_small):
            return replace(channel, value=complex(values.mean()) / channel.base, order=order, signs=signs), None
    if is_small and is_current:
        return replace(channel, value=0j, is_dead=True), None
    if is_small:
        return channel, channel.finding("dead", "reads nothing", "check the VT's fuses, unless the bus is dead")
    if is_current and size < 3 * SECONDARY_AMPS:  # too little load to judge by
        return channel, None
    values = phases * _TO_PHASE_A
    odd = min(range(3), key=lambda phase: abs(values[phase - 1] - values[phase - 2]) / (abs(values[phase - 1]) or 1e-9))
    others = np.delete(values, odd)
    if not _agree(others, is_current):
        shown = ", ".join(f"{abs(phase):.4g} at {np.angle(phase, deg=True):.0f}°" for phase in phases)
        change = "check that its channels are phases A, B and C of one circuit, and that all poles are closed"
        return channel, channel.finding("unbalanced", f"is no three-phase set: {shown}", change)
    expected = complex(others.mean())
    return replace(channel, value=expected / channel.base), _odd_phase(channel, phasors, odd, expected)


def _odd_phase(channel: Channel, phasors: Complexes, odd: int, expected: complex) -> Finding:
    metering, point = channel.metering, channel.point
    name = " + ".join(point.channels[odd])
    share = phasors[channel.row, odd] * _TO_PHASE_A[odd] / expected
    for row in metering.points_of[point.device]:
        other = metering.points[row]
        for entry, names in enumerate(other.channels if row != channel.row and len(other.channels) == 3 else ()):
            fits = abs(phasors[row, entry] * _TO_PHASE_A[odd] / expected - 1) < 0.05
            if fits and not _agree(phasors[row] * _TO_PHASE_A, other.branch is not None):
                change = f"list {' + '.join(names)} in its place"
                return channel.finding("wrong_branch", f"has {name} as phase {'ABC'[odd]}, which does not fit", change)
    if abs(share) < 0.05:
        return channel.finding("dead", f"reads next to nothing in {name}", "check that phase's circuit, ratio and pole")
    what = f"reads {abs(share):.3g} times the other two phases in {name}"
    if abs(angle := np.angle(share, deg=True)) < 10:
        return channel.finding("wrong_ratio", what, f"multiply that channel's ratio by {1 / abs(share):.3g}")
    change = f"check that it is phase {'ABC'[odd]} of this circuit"
    return channel.finding("unbalanced", f"{what}, {angle:+.0f}° out of place", change)


def _voltage_size(channel: Channel) -> Finding | None:
    size_pu = abs(channel.value or 0)
    if _VOLTAGE_RANGE_PU[0] < size_pu < _VOLTAGE_RANGE_PU[1]:
        return None
    volts = size_pu * channel.base
    what = f"reads {volts:,.4g} V, where {channel.base:,.0f} V to earth is nominal".replace("e+0", "e")
    if size_pu < 0.02:
        unit = "in kV, or secondary" if 0.9e-3 < size_pu < 1.1e-3 else "secondary" if volts > 20 else "in per unit"
        change = f"make the device send primary volts: about {1 / size_pu:.3g} times these"
        return channel.finding("secondary_values", f"{what}: its values are {unit}", change)
    if 0.95 < size_pu / np.sqrt(3) < 1.1:
        return channel.finding("wrong_ratio", f"{what}: √3 too much", "use phase-to-earth values, or mend the VT ratio")
    change = f"multiply the VT ratio by about {1 / size_pu:.2g}, or correct the device's bus or that bus's vn_kv"
    return channel.finding("wrong_ratio", what, change)
