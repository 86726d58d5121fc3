"""The things that can happen in a simulation, and the timeline that holds them.

Times are seconds from the start of the recording. An action at ALWAYS was already in force before it began.
"""

import math
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

from wabp.events import FaultType

ALWAYS = -math.inf
NEVER = math.inf


@dataclass(frozen=True)
class Fault:
    """A short circuit on a branch or, with `on_bus`, at a bus. It lasts until until_s, whether fed or not.

    The resistance is to earth for a ground fault (two phases are joined first), between the phases for a
    phase-to-phase fault, and in each leg of an unearthed star for ABC.
    """

    at_s: float
    place: str  # the id of a line, transformer, impedance or bus
    kind: FaultType = "AG"
    distance: float = 0.5  # from the first bus: of a line's length, or of a transformer's leakage impedance
    resistance_ohm: float = 0.0
    until_s: float = NEVER
    on_bus: bool = False
    leg_ohm: float = 0.0  # in each phase of a ground fault, ahead of the shared resistance

    @property
    def phases(self) -> str:
        return self.kind.removesuffix("G")


@dataclass(frozen=True)
class Switch:
    """Poles of the breaker between a bus and a branch or source open, or close."""

    at_s: float
    bus: str
    branch: str
    closed: bool = False
    phases: str = "ABC"


@dataclass(frozen=True)
class Connect:
    """More constant-impedance load at a bus. A capacitor has negative q_mvar, and shed load negative p_mw."""

    at_s: float
    bus: str
    p_mw: float = 0.0
    q_mvar: float = 0.0


@dataclass(frozen=True)
class Compensate:
    """A line's shunt compensator takes a new output. It is idle until the first of these."""

    at_s: float
    line: str
    q_mvar: float  # at nominal voltage; positive absorbs
    constant_current: bool = False  # a STATCOM at its limit; otherwise a susceptance
    earthed: bool = False  # a susceptance in earthed star, which also carries zero sequence


@dataclass(frozen=True)
class Swing:
    """The rotor angles of some sources swing together against the rest, and may slip poles."""

    at_s: float
    sources: tuple[str, ...]
    amplitude_deg: float = 40.0
    swing_hz: float = 1.0
    slip_hz: float = 0.0


@dataclass(frozen=True)
class Misread:
    """A device's readings are multiplied by a gain for each phase, and it says nothing of it."""

    at_s: float
    device: str
    gains: tuple[complex, complex, complex]
    channel: Literal["voltage", "currents", "all"] = "all"
    branch: str | None = None  # narrows "currents" to one branch
    until_s: float = NEVER


@dataclass(frozen=True)
class Outage:
    """A device's frames go missing, are marked as bad, or repeat the last values with good stamps."""

    at_s: float
    device: str
    kind: Literal["absent", "flagged", "unsynchronised", "frozen"]
    until_s: float = NEVER


Action: TypeAlias = Fault | Switch | Connect | Compensate | Swing | Misread | Outage


@dataclass(frozen=True)
class Scenario:
    """A timeline. Of two actions on one thing at one time, the later in the tuple stands."""

    actions: tuple[Action, ...] = ()
    duration_s: float = 1.1
    off_nominal_hz: float = 0.0
    offset_decay_s: float = 0.03  # the time constant of the currents' DC offset; 0 for none

    def plus(self, *more: "Action | Scenario") -> "Scenario":
        """This timeline with further actions, or with those of other timelines and as long as the longest."""
        actions, duration_s = list(self.actions), self.duration_s
        for item in more:
            if isinstance(item, Scenario):
                actions += item.actions
                duration_s = max(duration_s, item.duration_s)
            else:
                actions.append(item)
        return replace(self, actions=tuple(actions), duration_s=duration_s)

    def changed(self, **values: float) -> "Scenario":
        """A copy with another duration_s, off_nominal_hz or offset_decay_s."""
        return replace(self, **values)  # type: ignore[arg-type]

    def steps_s(self) -> list[float]:
        """ALWAYS, then each time at which the signals step."""
        stepping = [action for action in self.actions if not isinstance(action, Swing | Outage)]
        ends = [action.until_s for action in stepping if isinstance(action, Fault | Misread)]
        return sorted({ALWAYS, *(action.at_s for action in stepping), *ends} - {NEVER})

    def in_force(self, time_s: float) -> list[Action]:
        """The actions that have begun and not ended, oldest first."""
        begun = sorted((action for action in self.actions if action.at_s <= time_s), key=lambda action: action.at_s)
        return [action for action in begun if time_s < getattr(action, "until_s", NEVER)]
