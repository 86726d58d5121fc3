"""Writes records of the 2013 revision, in primary values and UTC."""

import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import timedelta

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gridwire.comtrade.header import EPOCH, DataFormat
from gridwire.comtrade.rows import binary_row
from gridwire.errors import EncodeError

_FULL_SCALE = {"ASCII": 99_998, "BINARY": 2**15 - 1, "BINARY32": 2**31 - 1}


@dataclass(frozen=True, slots=True)
class Signal:
    name: str
    unit: str  # such as "V" or "A"
    values: NDArray[np.float64]  # NaN is written as a missing sample
    phase: str = ""


def encode(
    station: str,
    signals: Sequence[Signal],
    *,
    start_ns: int,
    rate_hz: float,
    frequency_hz: float,
    digital: Mapping[str, ArrayLike] | None = None,
    trigger_ns: int | None = None,
    data_format: DataFormat = "BINARY32",
    recorder: str = "gridwire",
) -> tuple[bytes, bytes]:
    """The CFG and the DAT. Each channel is scaled to fill the format's range."""
    states = {name: np.asarray(values, bool) for name, values in (digital or {}).items()}
    lengths = {len(signal.values) for signal in signals} | {len(values) for values in states.values()}
    if not signals or len(lengths) != 1 or not (count := lengths.pop()) or rate_hz <= 0:
        raise EncodeError("a record needs a positive rate, and one analog channel or more, all of the same length")
    for name in (station, recorder, *states, *(field for s in signals for field in (s.name, s.unit, s.phase))):
        if set(name) & set(",\r\n"):
            raise EncodeError(f"{name!r} cannot be written: COMTRADE allows no comma or line break in a name")
    values = np.array([signal.values for signal in signals], np.float64).T
    present = np.isfinite(values)
    peaks = np.abs(values).max(axis=0, where=present, initial=0.0)
    full_scale = _FULL_SCALE.get(data_format)
    gains = np.where(peaks > 0, peaks / full_scale, 1.0) if full_scale else np.ones(len(signals))
    stored = np.where(present, np.rint(values / gains) if full_scale else values, np.nan)

    times_ns = start_ns, start_ns if trigger_ns is None else trigger_ns
    in_nanoseconds = any(time_ns % 1000 for time_ns in times_ns) or rate_hz > 100_000
    stamps = np.arange(count) * ((1e9 if in_nanoseconds else 1e6) / rate_hz)
    multiplier = int(stamps[-1] // 2**31) + 1
    lines = [f"{station},{recorder},2013", f"{len(signals) + len(states)},{len(signals)}A,{len(states)}D"]
    for number, (signal, gain, peak) in enumerate(zip(signals, gains.tolist(), peaks.tolist(), strict=True), 1):
        most = full_scale or peak
        lines.append(f"{number},{signal.name},{signal.phase},,{signal.unit},{gain!r},0,0,{-most},{most},1,1,P")
    lines += [f"{number},{name},,,0" for number, name in enumerate(states, 1)]
    lines += [f"{frequency_hz:g}", "1", f"{rate_hz:.15g},{count}"]
    lines += [_time_text(time_ns, in_nanoseconds) for time_ns in times_ns]
    lines += [data_format, str(multiplier), "0,0", "0,0", ""]
    bits = np.array(list(states.values()), bool).reshape(len(states), count).T
    return "\r\n".join(lines).encode(), _data(data_format, np.rint(stamps / multiplier), stored, bits)


def combine(cfg: bytes, dat: bytes, data_format: DataFormat) -> bytes:
    """One CFF file."""
    size = "" if data_format == "ASCII" else f": {len(dat)}"
    kinds = ("CFG", "INF", "HDR", f"DAT {data_format}{size}")
    sections = zip(kinds, (cfg, b"", b"", dat), strict=True)
    return b"".join(f"--- file type: {kind} ---\r\n".encode() + content for kind, content in sections)


def _time_text(time_ns: int, in_nanoseconds: bool) -> str:
    seconds, fraction = divmod(time_ns, 10**9)
    digits = f"{fraction:09d}"[: 9 if in_nanoseconds else 6]
    return f"{EPOCH + timedelta(seconds=int(seconds)):%d/%m/%Y,%H:%M:%S}.{digits}"


def _data(
    data_format: DataFormat, stamps: NDArray[np.float64], stored: NDArray[np.float64], bits: NDArray[np.bool_]
) -> bytes:
    numbers = np.arange(1, len(stamps) + 1)
    if data_format == "ASCII":
        out = io.BytesIO()
        table = np.column_stack([numbers, stamps, np.nan_to_num(stored, nan=99_999), bits])
        np.savetxt(out, table, "%d", ",", "\r\n")
        return out.getvalue()
    rows = np.zeros(len(stamps), binary_row(data_format, stored.shape[1], bits.shape[1]))
    rows["number"], rows["stamp"] = numbers, stamps
    rows["analog"] = stored if data_format == "FLOAT32" else np.nan_to_num(stored, nan=-_FULL_SCALE[data_format] - 1)
    for index, column in enumerate(bits.T):
        rows["digital"][:, index // 16] |= column.astype(np.uint16) << index % 16
    return rows.tobytes()
