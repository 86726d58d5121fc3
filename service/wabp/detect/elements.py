"""Each device's own view of a disturbance: the phases involved, and the direction on each branch."""

import numpy as np

from wabp.arrays import Complexes, Floats, Mask, present
from wabp.events import Direction
from wabp.grid.sequence import to_sequences
from wabp.measure.observation import Observation

_SOURCE_ANGLE = np.exp(1j * np.radians(80))
_MIN_COSINE = 0.17  # within 10 degrees of the boundary there is no decision
_QUIET_LOOP = 0.3  # a loop with less of the largest change takes no part in the fault
_EARTH_SHARE = 0.03
_BALANCED_SHARE = 0.25


def select_phases(change: Complexes) -> str:
    """From one point's change in phases A, B and C, by comparing the three phase-to-phase loops.

    The loop between the two sound phases of a single-phase fault does not change.
    """
    zero, positive, negative = np.abs(to_sequences(change))
    if negative < _BALANCED_SHARE * positive:
        return "ABC"
    loops = np.abs(change - np.roll(change, -1))
    if loops.min() < _QUIET_LOOP * loops.max():
        return "ABC"[(int(loops.argmin()) + 2) % 3] + "G"
    return ("AB", "BC", "CA")[int(loops.argmax())] + "G" * bool(zero > _EARTH_SHARE * positive)


def directions(voltage: Complexes, currents: Complexes, pickups: Floats) -> list[Direction]:
    """For the changes at some branch ends, as [end, phase].

    For a fault ahead, ΔV/ΔI is minus the impedance behind the device in every sequence. The negative and zero sequence
    are the elements of Chavez et al., equation 14. The superimposed positive sequence also sees three-phase faults.
    """
    volts, amperes = to_sequences(voltage), to_sequences(currents)
    products = -volts * (amperes * _SOURCE_ANGLE).conj()
    cosines = products.real.sum(-1) / (np.abs(products).sum(-1) + 1e-30)
    seen = (np.abs(currents).max(-1) > pickups / 4) & (np.abs(cosines) > _MIN_COSINE)
    return [
        ("forward" if cosine > 0 else "reverse") if ok else "none" for cosine, ok in zip(cosines, seen, strict=True)
    ]


def is_balanced(scaled_change: Complexes) -> bool:
    zero, positive, negative = np.linalg.norm(to_sequences(scaled_change), axis=0)
    return bool(max(zero, negative) < 0.1 * positive)


def looks_like_fault(seen: Observation, is_current: Mask) -> bool:
    """A fault unbalances the grid or pulls a voltage down. The end of one does the opposite."""
    usable = present(seen.change)
    if not (voltages := usable & ~is_current).any():
        return True
    before, now = (
        np.abs(to_sequences(each[voltages])[:, 2]).max() for each in (seen.before, seen.before + seen.change)
    )
    if before > max(2 * now, 0.02):
        return False
    return not is_balanced(seen.change[usable]) or _sag(seen, is_current) > 0.02


def has_recovered(seen: Observation, is_current: Mask) -> bool:
    """Whether the voltages are balanced again, and nearly back at every bus that is still live."""
    now = (seen.before + seen.change)[~is_current & present(seen.change)]
    unbalance = np.abs(to_sequences(now)[:, 2]).max(initial=0)
    sag_pu = min(0.3 * seen.stress_pu, 0.15)
    return bool(len(now) and unbalance < 0.006 + 0.01 * seen.stress_pu and _sag(seen, is_current) < sag_pu)


def _sag(seen: Observation, is_current: Mask) -> float:
    """The largest fall of a voltage. One that has gone altogether, with its currents, is a dead bus and no sag."""
    now = np.abs(seen.before + seen.change)
    falls = np.nan_to_num(np.abs(seen.before).min(-1) - now.min(-1))[~is_current]
    surge = np.nan_to_num(now.max(-1) - 2 * np.abs(seen.before).max(-1))[is_current].max(initial=0)
    return float(falls[(now.min(-1)[~is_current] > 0.05) | (surge > 10)].max(initial=0))
