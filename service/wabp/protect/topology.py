"""Which branches are open: by their contacts, by their metered currents, by what was seen to trip, and by the file."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from wabp.arrays import Complexes
from wabp.grid.network import PerUnitGrid
from wabp.locate.terminals import Breakers
from wabp.measure.metering import Metering

_DEAD_PU = 0.01  # a phase with less carries nothing
_LOADED_PU = 0.1


@dataclass(frozen=True)
class Switching:
    out: frozenset[str]
    idle: frozenset[str]  # those of `out` that merely carry no current, and may be closed after all
    unsure: frozenset[str]  # lines with an open pole, or that may have tripped


class Topology:
    def __init__(self, metering: Metering, whole: PerUnitGrid) -> None:
        self._metering = metering
        self._grid = grid = whole.grid
        self._rows = np.flatnonzero(metering.is_current)
        self._branch_of = [str(metering.points[row].branch) for row in self._rows]
        charging = np.array([abs(whole.ports[name][1].sum()) for name in self._branch_of])
        # A closed line with no load still draws its charging current, unless its far end supplies all of it.
        self._dead_pu = np.where(charging > 1e-3, np.minimum(_DEAD_PU, charging / 4), _DEAD_PU / 2)
        self._through_pu = _LOADED_PU + 1.3 * charging  # more than a line that is open at its far end draws
        self._by_file = frozenset(name for name, branch in grid.branch.items() if not branch.in_service)
        self.forget()

    def forget(self) -> None:
        self._seen_open: dict[str, bool] = {}
        self._unsure: set[str] = set()
        self.now = Switching(self._by_file, frozenset(), frozenset())

    def update(self, phasors: Complexes, closed: NDArray[np.int8]) -> Switching:
        """From a steady frame in per unit, and the contacts at that time."""
        amperes = np.abs(phasors[self._rows])
        least, most = amperes.min(-1), amperes.max(-1)
        dead = {self._branch_of[index] for index in np.flatnonzero(most < self._dead_pu)}
        broken = {self._branch_of[index] for index in np.flatnonzero((most > _LOADED_PU) & (least < 0.05 * most))}
        watched = self._by_file | self._seen_open.keys() | self._unsure
        loaded = {self._branch_of[index] for index in np.flatnonzero(least > self._through_pu)} & watched
        contacts = self._metering.contacts
        # A contact that says open is not believed against a current through its own breaker.
        flowing = (
            {(self._metering.points[self._rows[i]].bus, self._branch_of[i]) for i in np.flatnonzero(least > _LOADED_PU)}
            if (closed == 0).any()
            else set()
        )
        opened = {
            c.branch for c in (contacts[i] for i in np.flatnonzero(closed == 0)) if (c.bus, c.branch) not in flowing
        }
        shut = [
            contact.branch
            for contact, state in zip(contacts, closed, strict=True)
            if state == 1 and contact.branch in watched
        ]
        for name in ({name for name in shut if shut.count(name) > 1} | loaded) - dead - opened - broken:
            self._seen_open[name] = False
            self._unsure.discard(name)
        for name in dead | opened:
            self._unsure.discard(name)
        believed = {name for name in self._by_file | self._seen_open.keys() if self._seen_open.get(name, True)}
        out = frozenset(believed | dead | opened)
        unsure = frozenset((self._unsure | broken) & self._grid.line.keys()) - out
        self.now = Switching(out, frozenset(dead - opened - believed), unsure)
        return self.now

    def saw(self, branch: str, state: Breakers | None) -> None:
        """What the end of a disturbance showed. None if the state could not be told."""
        self._unsure.discard(branch)
        self._seen_open[branch] = state is not None and len(state.poles) == 3
        if state is None or len(state.poles) == 1:
            self._unsure.add(branch)
        out = self.now.out | {branch} if self._seen_open[branch] else self.now.out - {branch}
        self.now = Switching(out, self.now.idle - {branch}, frozenset(self._unsure & self._grid.line.keys()))

    @property
    def found_out(self) -> frozenset[str]:
        return self.now.out - self._by_file
