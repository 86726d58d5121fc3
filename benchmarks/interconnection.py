"""`wabp serve` on 2,000 buses with 1,000 PMUs, live, beside a bare relay; and how its costs grow with the grid."""

import gc
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from _live import BUSES, HALF_FRAME_MS, RATE_HZ, WABP, Rig, Row, Second, faulted_second

from gridwire.c37118 import Framer, Stream, shift_frame
from wabp.engine.pipeline import Pipeline
from wabp.examples.synthetic import synthetic_setup
from wabp.measure.metering import Metering
from wabp.measure.pmu import PmuReader
from wabp.simulate import Scenario, Simulator

FAULTS, ROUNDS, QUIET_S = 80, 3, 8
WITH_UNFIT, FOR_GROWTH = 20, 40


def _relay_ms(rig: Rig) -> float:
    """The median for the same bytes on the same sockets, at the same pace."""
    sizes = (sum(map(len, frames)) for frames in (rig.quiet.described, rig.quiet.instants[0]))
    rig.start("relay", sys.executable, Path(__file__).with_name("_relay.py"), rig.address, *sizes, *rig.ports)
    rig.accept()
    rig.send([rig.quiet] * 4)
    rig.stop("relay")
    pairs = zip(rig.events[-3 * RATE_HZ :], list(rig.sent_s.values())[-3 * RATE_HZ :], strict=True)
    return 1000 * float(np.median([heard_s - sent_s for (heard_s, *_), sent_s in pairs]))


def _live(rig: Rig) -> list[Row]:
    relay_ms, config = _relay_ms(rig), rig.write_config()
    started_s = time.perf_counter()
    rig.start("service", *WABP, "serve", config)
    rig.accept()
    rig.play_until_protected()
    ready_s = max(at_s for at_s, topic, _ in rig.events if topic == b"heartbeat") - started_s
    quiet, lost = rig.play([rig.quiet] * QUIET_S), rig.lost_frames()
    faulted = rig.play(rig.faulted * ROUNDS)
    lost, peak_mb = rig.lost_frames() - lost, rig.peak_mb("service")
    beside_unfit = rig.play([each for second in rig.beside_unfit * 2 for each in (second, rig.quiet)])
    cpu, busy_cpu = quiet.cpu_shares["service"], faulted.cpu_shares["service"]
    median_ms, p99_ms = np.percentile(faulted.latencies_ms, [50, 99])
    return [
        (
            f"{BUSES:,} buses and {BUSES // 2:,} PMUs at {RATE_HZ} frames/s, live: CPU",
            f"{busy_cpu:.0%} of a core with a breaker failure every second; {cpu:.0%} when quiet, with trial faults",
            "under 25 %",
            busy_cpu < 0.25,
        ),
        ("The same: memory at the peak", f"{peak_mb:.0f} MB", "under 300 MB", peak_mb < 300),
        (
            "The same: start-up, to a heartbeat with the zones protected",
            f"{ready_s:.1f} s",
            "under 10 s",
            ready_s < 10,
        ),
        (
            f"The same: frames dropped in {FAULTS * ROUNDS} faults on {FAULTS} lines",
            f"{lost}, with {faulted.trips}",
            "none",
            not (lost or faulted.wrong or quiet.wrong),
        ),
        (
            "The same: last byte in to trip out, against a bare TCP-to-ZeroMQ relay",
            f"{median_ms / relay_ms:.1f} times (median {median_ms:.2f} ms; relay {relay_ms:.2f} ms)",
            "at most 4 times",
            median_ms <= 4 * relay_ms,
        ),
        (
            "The same: the 99th percentile",
            f"{p99_ms:.1f} ms, of {len(faulted.latencies_ms)} trips",
            f"under {HALF_FRAME_MS:.1f} ms",
            p99_ms < HALF_FRAME_MS,
        ),
        ("The same: trips against their timers", faulted.overdue(2 * HALF_FRAME_MS), "", True),
        ("The same: missed trips, by cause", faulted.causes, "", True),
        (
            "Last byte in to trip out, while a disturbance elsewhere fits nothing",
            f"{beside_unfit.delays}; {beside_unfit.trips}; {beside_unfit.overdue(2 * HALF_FRAME_MS)}",
            f"p99 under {HALF_FRAME_MS:.1f} ms",
            np.percentile(beside_unfit.latencies_ms, 99) < HALF_FRAME_MS and not beside_unfit.wrong,
        ),
    ]


def _costs_ms(metering: Metering, quiet: Second, faulted: list[Second]) -> tuple[float, float]:
    """CPU time from bytes to events: of a quiet instant, and what a fault adds."""
    pipeline = Pipeline(metering, lambda event: event.model_dump_json())
    ends = [(Framer(), PmuReader(metering, str(n), Stream(), pipeline.push)) for n, _ in enumerate(quiet.described)]

    def cpu_ms(instants: list[list[bytes]]) -> float:
        started_s = time.process_time()
        for instant in instants:
            for (framer, reader), raw in zip(ends, instant, strict=True):
                for frame in framer.feed(raw):
                    reader.accept(frame)
        return 1000 * (time.process_time() - started_s)

    cpu_ms([quiet.described])
    gc.collect()
    gc.freeze()
    seconds = enumerate([quiet] * 5 + faulted)
    times_ms = [cpu_ms([[shift_frame(raw, n) for raw in each] for each in second.instants]) for n, second in seconds]
    quiet_ms = float(np.median(times_ms[:5]))
    return quiet_ms / RATE_HZ, float(np.median(times_ms[5:])) - quiet_ms


def _growth(rig: Rig) -> list[Row]:
    small = Simulator(Metering(synthetic_setup(BUSES // 10)), field_seed=1)
    faulted = [Second(small.run(faulted_second(small.metering.setup, number))) for number in range(FOR_GROWTH)]
    few = _costs_ms(small.metering, Second(small.run(Scenario(duration_s=1))), faulted)
    many = _costs_ms(Metering(rig.setup), rig.quiet, rig.faulted[:FOR_GROWTH])
    frame, fault = (f"{b / a:.1f} times ({b:.3g} against {a:.3g} ms)" for a, b in zip(few, many, strict=True))
    return [
        ("Cost of a frame, bytes to engine: 1,000 PMUs against 100", frame, "at most 10 times", many[0] <= 10 * few[0]),
        ("Cost of a fault: 2,000 buses against 200", fault, "about the same (under 1.5)", many[1] < 1.5 * few[1]),
    ]


def measure() -> list[Row]:
    with tempfile.TemporaryDirectory() as name, Rig(Path(name), FAULTS, WITH_UNFIT) as rig:
        rows = _live(rig)
        rig.stop("service")
        return rows + _growth(rig)


if __name__ == "__main__":
    print(*measure(), sep="\n")
