"""Undervoltage (27) and negative-sequence overvoltage (47): whether the grid is faulted at all, with no model."""

from dataclasses import dataclass

import numpy as np

from wabp.common.arrays import Complexes, Floats, Mask, present
from wabp.elements.phase_selector import is_balanced
from wabp.grid.sequence import to_sequences
from wabp.measure.observation import Observation


@dataclass(frozen=True)
class VoltageSettings:
    """The voltage elements' limits."""

    fault_pu: float = 0.02  # of negative sequence or of sag: load and switching make less
    recovery_pu: float = 0.1  # a rise of more ends a sag: tap changers and capacitors give less
    plain_sag_factor: float = 2  # times that: no switching lowers a voltage so far
    plain_unbalance_pu: float = 0.05  # of negative sequence: an open pole makes less
    rebalanced_factor: float = 2  # the negative sequence has fallen so many times when a fault has ended
    recovered_share: float = 0.3  # of the fault's own sag: machines' flux takes some time to return
    recovered_sag_pu: float = 0.15  # the most that is left with lines open and the fault gone
    recovered_unbalance_pu: float = 0.006  # the standing negative sequence of untransposed lines
    standing_factor: float = 1.25  # times a bus's own before the fault, where that was more: the load has moved
    recovered_unbalance_share: float = 0.01  # of the fault's own change: what its transients leave
    dead_bus_pu: float = 0.05  # a bus with less is dead, unless a fault current flows
    standing_unbalance_pu: float = 0.025  # of negative sequence: no sound grid has more, with its VTs' errors
    undervoltage_pu: float = 0.8  # no sound grid runs lower
    fault_surge_pu: float = 10  # a current that has risen by more feeds a fault close by


SETTINGS = VoltageSettings()


def looks_like_fault(observation: Observation, is_current: Mask) -> bool:
    """Whether the disturbance unbalances the grid or pulls a voltage down, as any fault does."""
    usable = present(observation.superimposed)
    if not (usable & ~is_current).any():
        return True
    if is_recovery(observation, is_current):
        return False
    return not is_balanced(observation.superimposed[usable]) or _sag(observation, is_current) > SETTINGS.fault_pu


def is_plain_fault(observation: Observation, is_current: Mask) -> bool:
    """Whether the voltages have changed by more than any switching or open pole could make them."""
    voltages = ~is_current & present(observation.superimposed)
    before, now = _sequence_sizes(observation, voltages)
    unbalance = (now - before)[:, 2].max(initial=0)
    plain = (
        unbalance > SETTINGS.plain_unbalance_pu
        or _sag(observation, is_current) > SETTINGS.plain_sag_factor * SETTINGS.recovery_pu
    )
    return bool(plain and not is_recovery(observation, is_current))


def faulted_voltages(phasors: Complexes) -> Mask:
    """[point]: the voltages that show a fault by their present values alone. A dead bus shows none."""
    _, positive, negative = np.abs(to_sequences(phasors)).T
    is_low = (positive < SETTINGS.undervoltage_pu) & (positive > SETTINGS.dead_bus_pu)
    return np.asarray(is_low | (negative > SETTINGS.standing_unbalance_pu), bool)


def is_recovery(observation: Observation, is_current: Mask) -> bool:
    """Whether an unbalance or a sag that was there before has gone, as at the end of a fault that is no line's."""
    voltages = present(observation.superimposed) & ~is_current
    before, now = _sequence_sizes(observation, voltages)
    rises = now[:, 1] - before[:, 1]
    balanced_again = before[:, 2].max(initial=0) > max(
        SETTINGS.rebalanced_factor * now[:, 2].max(initial=0), SETTINGS.fault_pu
    )
    return bool(
        balanced_again or (rises.max(initial=0) > SETTINGS.recovery_pu and rises.min(initial=0) > -SETTINGS.fault_pu)
    )


def has_recovered(observation: Observation, is_current: Mask) -> bool:
    """Whether the voltages are as balanced as before, and nearly back at every bus that is still live."""
    voltages = ~is_current & present(observation.superimposed)
    before, now = _sequence_sizes(observation, voltages)
    standing_pu = np.clip(
        SETTINGS.standing_factor * before[:, 2], SETTINGS.recovered_unbalance_pu, SETTINGS.standing_unbalance_pu
    )
    sag_pu = min(SETTINGS.recovered_share * observation.stress_pu, SETTINGS.recovered_sag_pu)
    return bool(
        len(now)
        and (now[:, 2] < standing_pu + SETTINGS.recovered_unbalance_share * observation.stress_pu).all()
        and _sag(observation, is_current) < sag_pu
    )


def _sequence_sizes(observation: Observation, points: Mask) -> tuple[Floats, Floats]:
    """[one of these points, sequence]: before the disturbance, and now."""
    before = observation.prefault[points]
    return np.abs(to_sequences(before)), np.abs(to_sequences(before + observation.superimposed[points]))


def _sag(observation: Observation, is_current: Mask) -> float:
    """The largest fall of a voltage. One that has gone altogether, with its currents, is a dead bus and no sag."""
    now = np.abs(observation.prefault + observation.superimposed)
    falls = np.nan_to_num(np.abs(observation.prefault).min(-1) - now.min(-1))[~is_current]
    surge = np.nan_to_num(now.max(-1) - 2 * np.abs(observation.prefault).max(-1))[is_current].max(initial=0)
    return float(
        falls[(now.min(-1)[~is_current] > SETTINGS.dead_bus_pu) | (surge > SETTINGS.fault_surge_pu)].max(initial=0)
    )
