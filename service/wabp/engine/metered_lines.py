"""The differentials of the lines in one disturbance's area, frame by frame, and which line they select."""

from collections import deque
from collections.abc import Collection, Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from wabp.common.arrays import Complexes, Floats, Indices, Mask
from wabp.elements.differential import SETTINGS as DIFFERENTIAL
from wabp.elements.differential import Currents, second_largest
from wabp.elements.edge_time import time_in_state_ns
from wabp.elements.phase_selector import select_phases
from wabp.elements.prefault import Frame
from wabp.engine.context import Context
from wabp.events import FaultType
from wabp.locate.wide_area.measurement_model import MeasurementModel
from wabp.measure.observation import Observation


@dataclass(frozen=True)
class MeteredLineSettings:
    """How the lines' differentials select one."""

    kept_frames: int = 240  # a second at the highest rate
    # A differential that was found to be no fault is classified again when it has grown so much.
    regrowth_factor: float = 1.2
    # Of the current to earth: each end feeds more, where a saturating CT makes it at one.
    earth_infeed_share: float = 0.1
    open_pole_share: float = 0.05  # of a closed pole's load: an open one carries less


SETTINGS = MeteredLineSettings()


class MeteredLines:
    """The circuits of an area that are metered at every terminal, with their differentials in each frame.

    A teed circuit is listed under the name of its first leg, and can be asked for by any.
    """

    def __init__(self, context: Context, area: MeasurementModel, windows_ns: NDArray[np.int64]) -> None:
        """`windows_ns` is by device."""
        self._context, self._area = context, area
        self._element = element = context.differential
        comparable = element.comparable(windows_ns)
        metered = {b.id: element.index[b.id] for b in area.network.branches if b.id in element.index}
        self.names = [name for name, at in metered.items() if name == element.names[at] and comparable[at]]
        self._lines = np.array([element.index[name] for name in self.names], np.intp)
        self._place = {leg: place for place, name in enumerate(self.names) for leg in self._legs([name])}
        self._frames: deque[Frame] = deque(maxlen=SETTINGS.kept_frames)
        self._currents: dict[int, Currents] = {}  # by stamp, worked out when first wanted
        self._classified_pu = np.zeros(len(self.names))
        self._since_ns: dict[str, int] = {}

    def add(self, frame: Frame) -> None:
        """Takes a frame of the area's points."""
        if len(self._frames) == SETTINGS.kept_frames:
            self._currents.pop(self._frames[0].time_ns, None)
        self._frames.append(frame)

    def protects(self, name: str) -> bool:
        """Whether sound devices meter all of its terminals."""
        if name not in self._place:
            return False
        return not self._context.devices.lost_points[self._element.current_rows[self._element.index[name]]].any()

    def protect_all(self) -> bool:
        return all(self.protects(each.id) for each in self._area.branch_elements if each and each.kind == "line")

    def devices(self, name: str) -> list[int]:
        devices: list[int] = self._element.devices[self._element.index[name]].tolist()
        return devices

    def least_pu(self, name: str) -> float:
        return float(self._element.least_pu[self._element.index[name]])

    def at(self, name: str, time_ns: int) -> Currents | None:
        """One line's differential. None if an end gave nothing in that frame."""
        every, place = self._at(time_ns), self._place[name]
        found = Currents(
            every.ends[place, : self._element.counts[self._lines[place]]], every.differential[place], every.ratio[place]
        )
        return None if np.isnan(found.ratio).any() else found

    def before(self, name: str, time_ns: int) -> Currents | None:
        """One line's differential, in the newest frame up to that time that has both ends."""
        frames = (frame for frame in reversed(self._frames) if frame.time_ns <= time_ns)
        return next((found for frame in frames if (found := self.at(name, frame.time_ns))), None)

    def inception_ns(self, name: str, since_ns: int, until_ns: int) -> int:
        """When its differential rose to that of the frame at `until_ns`: the mean of the transition."""
        times_ns = [frame.time_ns for frame in self._frames if since_ns <= frame.time_ns <= until_ns]
        sizes = {each: np.abs(found.differential).max() for each in times_ns if (found := self.at(name, each))}
        if len(sizes) < 2:
            return since_ns
        risen = np.minimum(np.array(list(sizes.values())) / max(sizes[max(sizes)], 1e-9), 1)
        return max(sizes) - time_in_state_ns(list(sizes), risen)

    def fault_type(self, name: str, currents: Currents) -> FaultType | None:
        """From the differential current, in which load and through current play no part.

        A saturating CT makes zero sequence at its own end, so two phases are earthed only if two ends feed the earth.
        """
        line = self._element.index[name]
        if self._element.positive_only[line] or self._element.has_unmetered_current[line]:
            return None
        to_earth = currents.ends.sum(-1)
        shared = (
            second_largest((to_earth * to_earth.sum().conj()).real)
            > SETTINGS.earth_infeed_share * abs(to_earth.sum()) ** 2
        )
        return select_phases(currents.differential, is_earthed=None if shared else False)

    def has_open_pole(self, name: str, time_ns: int) -> bool:
        """Whether one phase is open at every terminal while the other two carry load, as in a single-pole dead time."""
        if not (now := self.at(name, time_ns)):
            return False
        least, middle, _ = np.sort(np.abs(now.ends).max(0))
        is_live = np.sort(np.abs(now.ends))[:, 1].min() > least
        return bool(is_live and middle > self.least_pu(name) and least < SETTINGS.open_pole_share * middle)

    def newly_operating(self, known: Collection[str]) -> int | None:
        """Looks at the newest frame. Gives the earliest stamp from which a line that is not known has operated."""
        time_ns = self._frames[-1].time_ns
        now = self._at(time_ns)
        size_pu, ratio = np.abs(now.differential).max(-1), now.ratio.max(-1)
        self._classified_pu[ratio < 1] = 0
        new = (ratio >= 1) & (size_pu > SETTINGS.regrowth_factor * self._classified_pu)
        names = [self.names[place] for place in np.flatnonzero(new | np.isnan(ratio))]
        self._since_ns = {
            name: self._since_ns.get(name, time_ns)
            for name in names
            if name not in known and (new[self._place[name]] or name in self._since_ns) and self.protects(name)
        }
        return min(self._since_ns.values(), default=None)

    def operates_now(self) -> bool:
        return bool((self._at(self._frames[-1].time_ns).ratio >= 1).any())

    def operating(self, times_ns: Collection[int], known: Collection[str]) -> list[str]:
        """The lines that operate in these frames. They are not new again until they grow."""
        ratio, size_pu = self._over(times_ns)
        operates = np.where(np.isnan(ratio), np.inf, ratio).min(0, initial=np.inf) >= 1
        operates &= ~np.isnan(ratio).all(0)
        self._classified_pu[operates] = np.nan_to_num(size_pu).max(0)[operates]
        self._since_ns = {}
        names = (self.names[place] for place in np.flatnonzero(operates))
        return [name for name in names if name not in known and self.protects(name)]

    def restrained(self, times_ns: Collection[int]) -> set[str]:
        """The lines that these frames show to be sound."""
        ratio, _ = self._over(times_ns)
        sound = ~(ratio >= DIFFERENTIAL.restrained_ratio).any(0) & ~np.isnan(ratio).all(0)
        return self._legs(self.names[place] for place in np.flatnonzero(sound) if self.protects(self.names[place]))

    def select(self, operating: Collection[str], sound: Collection[str], observation: Observation) -> list[str]:
        """Those of the operating lines that are faulted beyond doubt. The others are left to the wide-area fit.

        A bad CT makes a differential on a sound line, but cannot stop the voltage from carrying along that line from
        its other end. A fault close to a terminal looks the same, and needs the currents to show infeed at both ends,
        and the differentials of the other lines at its devices to be `sound`. A tapped circuit is never selected, as a
        fault behind the tap's transformer makes a differential too.
        """
        before, superimposed = self._whole(observation.prefault), self._whole(observation.superimposed)
        index, circuits = self._element.index, self._element.circuits
        inside = [
            name for name in operating if (self._element.voltage_drop_mismatch(superimposed, index[name]) > 1).all()
        ]
        unsound = [name for name in self.names if name not in sound and self.protects(name)]

        def is_alone(name: str, among: Collection[str]) -> bool:
            return all(other == name or not set(self.devices(name)) & set(self.devices(other)) for other in among)

        def is_double_fault(name: str) -> bool:
            """Two lines on the same towers share their devices, and one stroke can fault both."""
            beside = {side.other for leg in circuits[index[name]].legs for side in leg.inductions}
            pair = [name, *(other for other in inside if beside & self._legs([other]))]
            is_fed = all(self._element.is_fed_from_two_ends(superimposed, index[each]) for each in pair)
            return name in inside and is_fed and is_alone(name, [other for other in unsound if other not in pair])

        return [
            name
            for name in operating
            if not circuits[index[name]].tap_pu
            and (
                (name in inside and is_alone(name, inside))
                or (is_alone(name, unsound) and self._element.is_infeed(before, superimposed, index[name]))
                or is_double_fault(name)
            )
        ]

    def select_without_prefault(self, time_ns: int) -> list[str]:
        """As `select`, for data that began in mid-fault."""
        phasors = self._phasors_at(time_ns)
        among = self._lines[np.array([self.protects(name) for name in self.names], bool)]
        return [self._element.names[line] for line in self._element.faulted_without_prefault(phasors, among)]

    def exchanged(self, operating: Collection[str], observation: Observation) -> Mask:
        """[point in area]: pairs of currents at one device that are wired to each other's feeder.

        Equal loads had hidden that. The far end's through current now shows on another channel, and the line's voltage
        drop is that of a sound line.
        """
        superimposed, element = self._whole(observation.superimposed), self._element

        def size_pu(phasors: Complexes, lines: Indices) -> Floats:
            return np.asarray(np.abs(element.measure(phasors, lines).differential).max(-1), np.float64)

        through = {element.index[name] for name in self.carry_through(observation, operating)}
        found = [row for line in through for row in element.exchanged(superimposed, line, size_pu, faulted=True)]
        return np.isin(self._area.rows, found)

    def carry_through(self, observation: Observation, among: Collection[str], within: float = 1.0) -> set[str]:
        """The lines whose voltage drop is that of a sound line, whatever their differentials show."""
        superimposed, element = self._whole(observation.superimposed), self._element
        errors = {name: element.voltage_drop_mismatch(superimposed, element.index[name]) for name in among}
        return self._legs(name for name in among if (errors[name] < within).any())

    def terminal_points(self, name: str) -> Mask:
        """[point in area]: a line's currents, and the voltages beside them."""
        line = self._element.index[name]
        return np.isin(self._area.rows, [self._element.current_rows[line], self._element.voltage_rows[line]])

    def _legs(self, names: Iterable[str]) -> set[str]:
        return {leg for name in names for leg in self._context.model.grid.legs_of[name]}

    def _phasors_at(self, time_ns: int) -> Complexes:
        return self._whole(next(frame.phasors for frame in reversed(self._frames) if frame.time_ns <= time_ns))

    def _whole(self, in_area: Complexes) -> Complexes:
        phasors = np.full((len(self._context.metering.points), 3), np.nan, np.complex128)
        phasors[self._area.rows] = in_area
        return phasors

    def _over(self, times_ns: Collection[int]) -> tuple[Floats, Floats]:
        """[frame, line]: the ratio and the size of the differential, in the worst phase."""
        frames = [self._at(time_ns) for time_ns in times_ns]
        return np.array([each.ratio.max(-1) for each in frames]), np.abs([f.differential for f in frames]).max(-1)

    def _at(self, time_ns: int) -> Currents:
        if time_ns not in self._currents:
            self._currents[time_ns] = self._element.measure(self._phasors_at(time_ns), self._lines)
        return self._currents[time_ns]
