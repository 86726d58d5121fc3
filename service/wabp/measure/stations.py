"""Maps the stations and channels of a C37.118 stream onto the config's devices."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray

from gridwire.c37118 import Data, Layout, Station
from gridwire.c37118.config import BITS_IN_A_WORD
from gridwire.c37118.config_frames import NAME_BYTES
from gridwire.c37118.data import DATA_ERROR, SORTED_BY_ARRIVAL, SYNC_LOST, TIME_ERROR, Words
from gridwire.c37118.frames import CLOCK_QUALITY
from gridwire.text import spells
from wabp.common.arrays import Complexes
from wabp.common.timestamps import MILLISECOND_NS, SECOND_NS
from wabp.errors import some_names
from wabp.measure.metering import Metering, Point
from wabp.measure.offer import MAX_LISTED, Offer
from wabp.measure.snapshot import Feed, Notice, Reading, Status, m_class_window_ns, p_class_window_ns


@dataclass(frozen=True)
class StationLimits:
    """What decides whether a station's data is used, and how long its phasor window is taken to be."""

    min_rate_hz: int = 10  # the lowest reporting rate of C37.118.1
    max_rate_hz: int = 240  # four frames a cycle at 60 Hz, and the highest rate that the engine is tested at
    # The first codes for a time error of over 10 µs. 26 µs at 60 Hz, or 32 µs at 50 Hz, is a vector error of 1 %.
    bad_time_error_code: int = 4  # in STAT
    bad_clock_quality_code: int = 6  # in FRACSEC
    # A window that a CFG-3 states outside these limits is taken as not filled in.
    min_window_cycles: float = 0.5  # the shortest usual phasor filter
    max_window_ns: int = 5 * SECOND_NS  # well beyond the M class at the lowest rate


SETTINGS = StationLimits()
_TIME_ERROR_SHIFT = 6  # the code's place in STAT
_BALANCED = np.exp(-2j * np.pi / 3 * np.arange(3))
# CFG-3's components. 0 is the zero sequence, but also what a device sends that does not say.
_NOT_POSITIVE = {2: "the negative sequence", 4: "phase A", 5: "phase B", 6: "phase C"}
_NO_CONTACTS = np.empty(0, np.int8)


class _Names:
    """Finds a name whole, or else as CFG-2 cuts it, so that a config serves for CFG-2 and CFG-3 alike."""

    def __init__(self, names: Iterable[str]) -> None:
        self.all = list(names)
        self._whole: dict[str, list[int]] = defaultdict(list)
        self._cut: dict[str, list[int]] = defaultdict(list)
        for index, name in enumerate(self.all):
            self._whole[name].append(index)
            cuts = name[:NAME_BYTES], name.encode()[:NAME_BYTES].decode(errors="ignore")
            for cut in {cut.strip() for cut in cuts} - {name}:
                self._cut[cut].append(index)

    def find(self, name: str) -> list[int]:
        if (found := self._whole.get(name) or self._cut.get(name, [])) or name.isascii():
            return found
        return [index for index, other in enumerate(self.all) if not other.isascii() and spells(other, name)]


@dataclass
class _Match:
    """One device, as a station gives it."""

    device: int
    station: int
    window_ns: int
    points: dict[int, list[list[int]]]  # by row: for each phase, the numbers of the phasors that are summed
    contacts: dict[int, tuple[int, int]]  # by row: the number of the digital word, and the bit


class Binding:
    """The mapping of one layout of one stream onto the devices. `notices` holds what is wrong with it."""

    def __init__(self, metering: Metering, layout: Layout, name: str, time_ns: int) -> None:
        self._metering, self._layout, self._name = metering, layout, name
        self.notices: list[Notice] = []
        config = layout.config
        names = _Names(station.name for station in config.stations)
        found = {index: at for index, device in enumerate(metering.devices) if (at := names.find(device.name))}
        self.offer = Offer(name, time_ns, tuple(names.all), frozenset(found))
        by_offset: dict[int, list[_Match]] = defaultdict(list)
        for device, stations in found.items():
            if match := self._match(device, stations):
                by_offset[round(metering.devices[device].clock_offset_s * SECOND_NS)].append(match)
        if by_offset and not SETTINGS.min_rate_hz <= config.rate_hz <= SETTINGS.max_rate_hz:
            limits = f"only {SETTINGS.min_rate_hz} to {SETTINGS.max_rate_hz} can be used"
            self._notice(
                "unusable_rate", None, f"IDCODE {config.idcode} has {config.rate_hz:g} frames a second; {limits}"
            )
            by_offset.clear()
        self.readers = [_Reader(metering, layout, name, *group) for group in by_offset.items()]

    def _notice(self, reason: str, device: str | None, what: str) -> None:
        self.notices.append(Notice(reason, True, f"{device or self._name}: {what}", device, self._name))

    def _match(self, index: int, stations: list[int]) -> _Match | None:
        metering, layout, device = self._metering, self._layout, self._metering.devices[index]
        station = layout.config.stations[stations[0]]
        if len(stations) > 1:
            self._notice("device_unusable", device.name, f"{len(stations)} stations of the stream have this name")
            return None
        if station.nominal_hz != metering.setup.grid.frequency_hz:
            grid_hz = metering.setup.grid.frequency_hz
            self._notice(
                "device_unusable", device.name, f"it is set for {station.nominal_hz} Hz, and the grid for {grid_hz:g}"
            )
            return None
        match = _Match(index, stations[0], self._window_ns(station, index), {}, {})
        phasors = _Names(channel.name for channel in station.phasors)
        bits = _Names(name for word in station.digitals for name in word.names)
        first_phasor, first_word = layout.first_phasor[match.station], layout.first_digital[match.station]
        problems: list[str] = []
        for row in metering.points_of[index]:
            point = metering.points[row]
            if lacking := _problems([name for phase in point.channels for name in phase], phasors, "phasor"):
                problems += lacking
            else:
                numbers = [[phasors.find(name)[0] for name in phase] for phase in point.channels]
                match.points[row] = [[first_phasor + number for number in phase] for phase in numbers]
                self._check_kind(point, station, numbers)
        for row in metering.contacts_of[index]:
            channel = metering.contacts[row].channel
            if lacking := _problems([channel], bits, "digital"):
                problems += lacking
            elif not station.has_valid_bit(bits.find(channel)[0]):
                problems.append(f"digital channel '{channel}' is marked as not valid in DIGUNIT")
            else:
                word, bit = divmod(bits.find(channel)[0], BITS_IN_A_WORD)
                match.contacts[row] = first_word + word, bit
        if problems:
            held = some_names(filter(None, phasors.all + bits.all), MAX_LISTED)
            self._notice("channel_missing", device.name, f"{some_names(problems)}; the stream has {held}")
        return match if match.points else None

    def _check_kind(self, point: Point, station: Station, numbers: list[list[int]]) -> None:
        """Only a warning: some devices declare every phasor a voltage."""
        for channel in (station.phasors[number] for phase in numbers for number in phase):
            if channel.is_current and point.branch is None:
                what = f"the stream declares '{channel.name}' a current, but the config has it as a voltage"
            elif len(numbers) == 1 and channel.component in _NOT_POSITIVE:
                declared = _NOT_POSITIVE[channel.component]
                what = (
                    f"the stream declares '{channel.name}' {declared}, but the config has it as the positive sequence"
                )
            else:
                continue
            self._notice("channel_kind", self._metering.devices[point.device].name, what)
            return

    def _window_ns(self, station: Station, index: int) -> int:
        device = self._metering.devices[index]
        is_m_class = (station.service_class or device.performance_class) == "M"
        m_class_ns = m_class_window_ns(self._layout.config.rate_hz)
        window_ns = m_class_ns if is_m_class else p_class_window_ns(station.nominal_hz)
        min_window_ns = int(SETTINGS.min_window_cycles * SECOND_NS / station.nominal_hz)
        if min_window_ns <= 1000 * station.window_us <= SETTINGS.max_window_ns:
            window_ns = 1000 * station.window_us
        if is_m_class:
            what = f"its M-class window of {window_ns / MILLISECOND_NS:.0f} ms is longer than a normally cleared fault"
            self._notice(
                "m_class",
                device.name,
                what + ": beside P-class devices it is set aside, and elsewhere trips come later",
            )
        return window_ns


def _problems(wanted: Sequence[str], names: _Names, kind: str) -> list[str]:
    counts = {name: len(names.find(name)) for name in wanted}
    return [
        f"{count or 'no'} {kind} channel{'s' * bool(count)} '{name}'" for name, count in counts.items() if count != 1
    ]


class _Reader:
    """Makes readings for the devices of a stream that share a clock offset."""

    def __init__(self, metering: Metering, layout: Layout, name: str, offset_ns: int, matches: list[_Match]) -> None:
        self._offset_ns = offset_ns
        self._stations = np.array([match.station for match in matches], np.intp)
        points = {row: phases for match in matches for row, phases in match.points.items()}
        contacts = {row: place for match in matches for row, place in match.contacts.items()}
        self.feed = Feed(
            name,
            np.array([match.device for match in matches], np.intp),
            np.array(list(points), np.intp),
            np.array(list(contacts), np.intp),
            layout.config.rate_hz,
            np.array([match.window_ns for match in matches], np.int64),
        )
        self._owner_of_point = self.feed.devices.searchsorted(metering.device_of[self.feed.points])
        self._first_cells = 3 * self._owner_of_point.searchsorted(np.arange(len(matches)))
        self._owner_of_contact = self.feed.devices.searchsorted([metering.contacts[row].device for row in contacts])
        self._words, self._bits = np.array(list(contacts.values()), np.intp).reshape(-1, 2).T
        cells = [phase for phases in points.values() for phase in phases * (3 // len(phases))]
        self._first_terms = np.array([cell[0] for cell in cells], np.intp).reshape(-1, 3)
        further = [(at, number) for at, cell in enumerate(cells) for number in cell[1:]]
        self._further_cells, self._further_terms = np.array(further, np.intp).reshape(-1, 2).T
        factor = np.where(metering.positive_only[self.feed.points, None], _BALANCED, 1)
        factor *= np.array([metering.points[row].sign for row in points])[:, None]
        self._factor: Complexes | None = None if (factor == 1).all() else factor
        self._flags: tuple[bytes, int] | None = None

    @np.errstate(all="ignore")
    def read(self, data: Data, values: Complexes) -> Reading:
        """values are all the frame's phasors."""
        if (flags := (data.stat.tobytes(), data.frame.time_flags)) != self._flags:
            self._flags, self._status = flags, station_status(data).take(self._stations)
            self._flagged_points = self._status.take(self._owner_of_point).nonzero()[0]
        phasors = values.take(self._first_terms)
        if self._further_cells.size:
            np.add.at(phasors.reshape(-1), self._further_cells, values.take(self._further_terms))
        if self._factor is not None:
            phasors *= self._factor
        status, frequency_hz = self._status, data.frequency_hz().take(self._stations)
        closed = (data.digitals()[self._words] >> self._bits & 1).astype(np.int8) if self._words.size else _NO_CONTACTS
        is_finite = math.isfinite(np.vdot(phasors, phasors).real)
        if not is_finite:
            present, status = np.isfinite(phasors), status.copy()
            status[~np.logical_or.reduceat(present.ravel(), self._first_cells)] = Status.ABSENT
            phasors[~present] = np.nan
        if self._flagged_points.size or not is_finite:
            unusable = status.astype(bool)
            phasors[self._flagged_points] = frequency_hz[unusable] = np.nan
            closed[unusable[self._owner_of_contact]] = -1
        return Reading(self.feed, data.time_ns - self._offset_ns, phasors, status, frequency_hz, closed)


def station_status(data: Data) -> NDArray[np.uint8]:
    """What the frame's flags say of each of its stations."""
    # A PDC's own clock says nothing about the stamps that it passes on.
    return flagged_status(data.stat, data.frame.time_flags if len(data.stat) == 1 else 0)


def flagged_status(stat: Words, time_flags: int | Words) -> NDArray[np.uint8]:
    """What STAT words, and the time flags of the PMU's own clock, say of the data."""
    bad_clock = time_flags & CLOCK_QUALITY >= SETTINGS.bad_clock_quality_code
    return _status_by_stat().take(stat if bad_clock is False else stat | SYNC_LOST * bad_clock)


@cache
def _status_by_stat() -> NDArray[np.uint8]:
    """For every value of a STAT word."""
    stat, status = np.arange(2**16), np.zeros(2**16, np.uint8)
    bad_time = (stat & TIME_ERROR) >> _TIME_ERROR_SHIFT >= SETTINGS.bad_time_error_code
    status[(stat & (SYNC_LOST | SORTED_BY_ARRIVAL) != 0) | bad_time] = Status.UNSYNCHRONISED
    status[stat & DATA_ERROR != 0] = Status.FLAGGED
    return status
