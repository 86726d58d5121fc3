"""A header with its rows: the time of each sample, and its primary value."""

import numpy as np
from numpy.typing import NDArray

from gridwire.comtrade.header import Header
from gridwire.comtrade.rows import Rows, read_rows
from gridwire.errors import DecodeError

_MAX_SPAN_NS = 366 * 86_400 * 10**9
_NO_STAMP = 0xFFFFFFFF
_WHOLE = slice(None)


class Record:
    """Channels are scaled only when asked for, since a relay's record has hundreds and few are wanted."""

    def __init__(self, header: Header, data: bytes) -> None:
        self.header = header
        self.problems = list(header.problems)  # what is wrong with the files, as clauses for a message
        self._rows = self._declared(read_rows(header, data))
        with np.errstate(all="ignore"):
            offsets = self._offsets_by_rate() if header.rates else self._offsets_by_stamp()
        if not offsets[-1] < _MAX_SPAN_NS:
            raise DecodeError("the samples span more than a year; the rate or the time multiplier is wrong")
        self.offsets_ns: NDArray[np.int64] = np.rint(offsets).astype(np.int64)  # of each row, after the first

    def __len__(self) -> int:
        return len(self.offsets_ns)

    def analog(self, index: int, part: slice = _WHOLE) -> NDArray[np.float64]:
        """Primary values in the channel's `unit`, NaN where the file marks a sample as missing."""
        channel, stored = self.header.analog[index], self._rows.analog[part, index]
        with np.errstate(invalid="ignore"):  # a signalling NaN
            values = stored.astype(np.float64)
        missing = values == np.iinfo(stored.dtype).min if stored.dtype.kind == "i" else ~(np.abs(values) < 3.4e38)
        if self.header.data_format == "ASCII":
            missing |= np.isin(values, [mark for mark in (99_999, 999_999) if channel.largest <= mark])
        values[missing] = np.nan
        values *= channel.gain
        values += channel.offset
        return values

    def digital(self, index: int, part: slice = _WHOLE) -> NDArray[np.int8]:
        """1 or 0, and -1 where the state is missing."""
        if self.header.data_format == "ASCII":
            column = self._rows.digital[part, index]
            return np.where((column == 0) | (column == 1), column, -1).astype(np.int8)
        return np.asarray((self._rows.digital[part, index // 16] >> index % 16) & 1, np.int8)

    def _declared(self, rows: Rows) -> Rows:
        """Drops what only pads the file, and says where its length differs from the declared one."""
        declared, held = self.header.sample_count, len(rows.numbers)
        count = held
        if rows.numbers[-1] == 0 and rows.numbers.any():  # space that was reserved and never written
            count = int(np.flatnonzero(rows.numbers)[-1]) + 1
        if 0 < declared < count:
            with np.errstate(all="ignore"):
                breaks = np.flatnonzero(np.diff(rows.numbers[declared - 1 : count]) != 1)
            count = declared + int(breaks[0]) if len(breaks) else count
            fate = "all are used" if count == held else f"the first {count} are numbered in order, and are used"
            self.problems.append(f"the DAT holds {held} samples, where the CFG declares {declared}; {fate}")
        elif count < declared:
            state = "is cut off inside a row" if rows.ends_mid_row else "is cut off or has lost rows"
            self.problems.append(f"the DAT {state}: it holds {count} of the {declared} samples that the CFG declares")
        return rows.first(count)

    def _offsets_by_rate(self) -> NDArray[np.float64]:
        places = self._rows.numbers.astype(np.float64)
        places -= places[0]
        # Sample numbers show where rows were lost, but only if they can be believed.
        if not (places[-1] < self.header.sample_count and (np.diff(places) >= 1).all()):
            places = np.arange(len(places), dtype=np.float64)
        offsets = np.empty(len(places))
        corner_place, corner_ns = 0, 0.0
        for index, (rate_hz, last) in enumerate(self.header.rates, 1):
            start, stop = np.searchsorted(places, [corner_place, last if index < len(self.header.rates) else np.inf])
            offsets[start:stop] = corner_ns + (places[start:stop] - corner_place) * (1e9 / rate_hz)
            corner_ns += (max(last - 1, 0) - corner_place) * (1e9 / rate_hz)
            corner_place = max(last - 1, 0)
        return offsets

    def _offsets_by_stamp(self) -> NDArray[np.float64]:
        stamps = self._rows.stamps
        absent = ~np.isfinite(stamps) | (stamps == _NO_STAMP)
        if absent.any():
            raise DecodeError(f"the CFG gives no sample rate, and sample {absent.argmax() + 1} has no time stamp")
        # A binary stamp wraps at 32 bits, and some recorders count up from below zero.
        steps = np.diff(stamps) if stamps.dtype.kind == "f" else np.diff(stamps).astype(np.int32)
        steps_ns = steps * self.header.stamp_unit_ns
        if (stuck := ~(steps_ns >= 1)).any():
            raise DecodeError(
                f"the CFG gives no sample rate, and the time of sample {stuck.argmax() + 2} is not after the one before"
            )
        return np.concatenate([[0.0], np.cumsum(steps, dtype=np.float64) * self.header.stamp_unit_ns])
