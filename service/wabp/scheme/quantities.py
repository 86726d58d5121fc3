"""The operating quantities: all that the scheme is told about one fault in one frame."""

from typing import NamedTuple

from wabp.events import Breaker


class Terminal(NamedTuple):
    """One end of the faulted line."""

    bus: str
    backup: tuple[Breaker, ...]  # the breakers that cut the bus off if this end's own has failed
    feeding_ratio: float = 0.0  # the evidence that this end feeds the fault, as a multiple of what proves it
    primary_trip: bool = False  # its primary protection has been heard to trip
    full_backup: tuple[Breaker, ...] = ()  # the same whatever the contacts say, where they have narrowed `backup`


class OperatingQuantities(NamedTuple):
    """The measured quantities. `scheme.logic.PERMISSIVES` says what each one is. The defaults permit nothing."""

    line: str | None = None  # None if no single line is named
    breakers: tuple[Breaker, ...] = ()  # those of stage 1
    terminals: tuple[Terminal, ...] = ()
    by_differential: bool = False  # the line is metered at every terminal, by sound devices
    interrupted: bool = False  # the fault may have gone out and struck again since the last frame
    has_waited: bool = False  # the frame has waited for a solver, and may no longer show the grid as it is

    selection_probability: float = 0.0
    fault_probability: float = 0.0
    frames_with_fault: int = 0
    devices_picked_up: int = 0
    devices_in_sight: int = 0  # that could see the fault as it is now fed, whether they report or not
    devices_confirming: int = 0
    devices_denying: int = 0

    differential_ratio: float = 0.0
    differential_trend: float = 0.0

    boundaries_inward: int = 0
    model_misfit: float = 0.0
    switching_guesses: int = 0
    fault_margin: float = 0.0
    phasor_movement: float = 0.0
