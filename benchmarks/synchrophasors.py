"""C37.118: decoding beside its peers and its floor, the way from bytes to snapshots at size, and `analyze`."""

import collections
import collections.abc
import tempfile
import time
import tracemalloc
from binascii import crc_hqx
from collections.abc import Callable
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from gridwire import c37118
from gridwire.c37118 import Configuration, Format, Framer, Layout, PhasorChannel, Station, Stream
from wabp.common.timestamps import SECOND_NS
from wabp.config import Config, Setup, load_setup
from wabp.examples.cases import EXAMPLES
from wabp.grid.schema import Grid
from wabp.measure.concentrator import Concentrator
from wabp.measure.metering import Metering
from wabp.measure.pmu import PmuReader
from wabp.measure.snapshot import Reading
from wabp.recordings.analysis import analyze

Row = tuple[str, str, str, bool]
PHASORS, STATIONS_A_STREAM = 14, 100
START_NS = 1_767_225_600 * SECOND_NS


def _stream(idcode: int, stations: range, frames: int, format_: Format = Format.FLOAT_POLAR) -> list[bytes]:
    channels = tuple(PhasorChannel(f"C{n}", n >= 3) for n in range(PHASORS))
    layout = Layout(Configuration(idcode, tuple(Station(f"S{n}", n + 1, channels, format=format_) for n in stations)))
    values = 1000 * np.exp(1j * np.random.default_rng(0).uniform(-3, 3, len(stations) * PHASORS))
    data = [layout.encode(START_NS + (n + 1) * SECOND_NS // 60, values) for n in range(frames)]
    return [c37118.encode_config(layout.config, START_NS + 1000), *data]


def _cpu_s(work: Callable[[], object], repeats: int = 5) -> float:
    def once() -> float:
        start_s = time.process_time()
        work()
        return time.process_time() - start_s

    return min(once() for _ in range(repeats))


def _decoding() -> list[Row]:
    collections.Sequence = collections.abc.Sequence  # type: ignore[attr-defined]  # pyc37 needs it
    from pyc37.frame import CommonFrame
    from pySynphasor import synphasor as theirs

    # The peers need an integer FREQ.
    described, *frames = _stream(1, range(39), 1000, Format.POLAR | Format.FLOAT_PHASORS)
    framer, stream = Framer(), Stream()
    stream.accept(c37118.decode_frame(described))
    block = np.dtype([("stat", ">u2"), ("phasors", ">f4", (PHASORS, 2)), ("frequency", ">i2", 2)])

    def ours() -> None:
        for raw in frames:
            for frame in framer.feed(raw):
                for data in stream.accept(frame):
                    data.phasors(), data.frequency_hz()  # type: ignore[union-attr]

    def bare() -> None:
        for raw in frames:
            crc_hqx(raw, 0xFFFF)
            polar = np.frombuffer(raw, block, 39, 14)["phasors"].astype(np.float32)
            polar[..., 0] * np.exp(1j * polar[..., 1])

    their_config = CommonFrame.convert2frame(described)
    theirs.pmu_count, theirs.phasor_count, theirs.phasor_type = 39, PHASORS, 1  # it is configured by its globals
    theirs.analog_count = theirs.digital_count = theirs.freq_type = 0
    assert len(theirs.synphasor(frames[0]).pmu_data[38].phasors) == PHASORS
    few = frames[:10]
    rate = len(frames) / _cpu_s(ours)
    others = {
        "pyc37": (len(few) / _cpu_s(lambda: [CommonFrame.convert2frame(raw, their_config) for raw in few]), 40),
        "pysynphasor": (len(few) / _cpu_s(lambda: [theirs.synphasor(raw) for raw in few]), 40),
        "bare frombuffer, CRC and conversion": (len(frames) / _cpu_s(bare), 0.5),
    }
    return [
        (
            f"Decoding frames of 39 PMUs with {PHASORS} phasors, against {name}",
            f"{rate / other:.2f} times ({rate:,.0f} against {other:,.0f} frames/s)",
            f"at least {goal} times",
            rate / other >= goal,
        )
        for name, (other, goal) in others.items()
    ]


def _ingest_s(pmus: int) -> float:
    """CPU time for one second of data, from bytes to snapshots."""
    line = {"length_km": 50, "r_ohm_per_km": 0.04, "x_ohm_per_km": 0.4, "c_nf_per_km": 0}
    line |= {"r0_ohm_per_km": 0.25, "x0_ohm_per_km": 1.2, "c0_nf_per_km": 0}
    lines = [line | {"id": f"{n}/{k}", "from_bus": n, "to_bus": n + 1} for n in range(pmus) for k in range(3)]
    grid = {"frequency_hz": 60, "buses": [{"id": n, "vn_kv": 230} for n in range(pmus + 1)], "lines": lines}
    voltage, *currents = ([f"C{3 * k + phase}" for phase in range(3)] for k in range(4))
    devices = [
        {"name": f"S{n}", "bus": n, "voltage": voltage, "currents": {f"{n}/{k}": c for k, c in enumerate(currents)}}
        for n in range(pmus)
    ]
    metering = Metering(Setup(Config.model_validate({"grid": "-", "devices": devices}), Grid.model_validate(grid)))
    released: list[int] = []
    concentrator = Concentrator(metering, lambda s: released.append(s.time_ns), lambda: None, print, time.monotonic_ns)

    def deliver(item: object) -> None:
        if isinstance(item, Reading):
            concentrator.push(item)

    firsts = range(0, pmus, STATIONS_A_STREAM)
    ends = [(Framer(), PmuReader(metering, str(first), Stream(), deliver)) for first in firsts]
    instants = zip(*(_stream(1, range(first, first + STATIONS_A_STREAM), 300) for first in firsts), strict=True)

    def take(count: int) -> None:
        for _ in range(count):
            for (framer, reader), raw in zip(ends, next(instants), strict=True):
                for frame in framer.feed(raw):
                    reader.accept(frame)

    take(1)
    cpu_s = _cpu_s(lambda: take(60))
    assert len(released) == 300
    return cpu_s


def _ingest() -> list[Row]:
    small_s, large_s = _ingest_s(100), _ingest_s(1000)
    work = f"Bytes to snapshots for 1,000 PMUs at 60 frames/s, in streams of {STATIONS_A_STREAM}"
    return [
        (work, f"{large_s:.1%} of a core", "under 15 %, half of the service's share", large_s < 0.15),
        (
            "The same, against 100 PMUs",
            f"{large_s / small_s:.1f} times",
            "about 10 times (under 15)",
            large_s < 15 * small_s,
        ),
    ]


def _analysis() -> list[Row]:
    """The six-station example, whose nine seconds hold three faults, padded with its quiet first second."""
    with tempfile.TemporaryDirectory() as name:
        config, (path,) = EXAMPLES["six-stations"]().write(Path(name))
        setup, (described, *frames) = load_setup(config), Framer().feed(path.read_bytes())

        def write(seconds: int) -> None:
            quiet = (c37118.shift_frame(f.raw, n) for n in range(len(frames) // 60, seconds) for f in frames[:60])
            path.write_bytes(b"".join([described.raw, *(frame.raw for frame in frames), *quiet]))

        def run() -> None:
            assert sum(event.type == "trip" for event in analyze(setup, [path])) == 3

        def speed(seconds: int) -> float:
            write(seconds)
            return seconds / _cpu_s(run, 3)

        def peak_mb(seconds: int) -> float:
            write(seconds)
            tracemalloc.start()
            run()
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            return peak / 1e6

        usual, dense, short_mb, long_mb = speed(60), speed(9), peak_mb(20), peak_mb(200)
    speeds = f"{usual:.0f} times real time ({dense:.0f} over the nine seconds with the faults)"
    memory = f"{long_mb:.1f} MB allocated at the peak, against {short_mb:.1f}"
    return [
        ("`analyze` on a minute of six stations with three faults", speeds, "at least 50", usual >= 50),
        ("`analyze` on a recording ten times longer", memory, "flat (within 20 %)", long_mb < 1.2 * short_mb),
    ]


def measure() -> list[Row]:
    with threadpool_limits(1):  # as the `wabp` command runs
        return _decoding() + _ingest() + _analysis()


if __name__ == "__main__":
    for row in measure():
        print(*row, sep=" | ")
