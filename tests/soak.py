"""Plays hours of C37.118 bytes through the concentrator, the engine, ZeroMQ and the journal. Run it by scripts/soak.

Every 50 s comes a newly drawn fault, after which the line is closed again. The grid runs 0.02 Hz fast, so its phasors
have then made one whole turn, and the quiet seconds between the faults can be the same ones with new stamps.
"""

import argparse
import asyncio
import sys
import tempfile
import time
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import get_args

import numpy as np
from threadpoolctl import threadpool_limits

from gridwire.c37118 import Framer, Stream, shift_frame
from wabp.common.timestamps import SECOND_NS
from wabp.engine.pipeline import Pipeline
from wabp.events import FaultType
from wabp.examples import SIX_STATIONS, every_line_end, example_grid, pmu_setup
from wabp.measure.metering import Metering
from wabp.measure.pmu import PmuReader
from wabp.outputs.hub import Hub
from wabp.outputs.summary import summary
from wabp.simulate import START_NS, Fault, Scenario, Simulator
from wabp.simulate.catalogue import FaultRequest, fault_scenario
from wabp.simulate.faults import restored
from wabp.simulate.stream import stream_frames
from wabp.study.mixed.scoring import due_trips, scored_trips, wrong_lines, wrong_trips

TURN_S, FAULTED_S, RESTORED_S, RATE_HZ = 50, 3, 2.4, 60
SCENARIOS = ("fault",) * 4 + ("reclose", "reclose-onto-fault", "single-pole", "single-pole-onto-fault")
OUTCOMES = "cleared", "relay-failure", "breaker-failure"
HOURS = 24
MAX_GROWTH_MB = 5  # in the second half of those; in the first, the history of events is still filling


def drawn_case(setup, random):
    line, kind = setup.grid.lines[random.integers(len(setup.grid.lines))], str(random.choice(get_args(FaultType)))
    at_s, distance, ohm = random.uniform([0.5, 0.02, 0], [0.52, 0.98, 100 if "G" in kind else 10]).round(4).tolist()
    fault = Fault(at_s, line.id, kind, distance, ohm)
    request = FaultRequest(fault, str(random.choice(OUTCOMES)), line.buses[random.integers(2)])
    name = str(random.choice(SCENARIOS))
    scenario = restored(fault_scenario(setup, name, request), RESTORED_S)
    return f"{name}, {request.outcome}, {fault}", replace(scenario, duration_s=FAULTED_S, off_nominal_hz=1 / TURN_S)


def score(run, events):
    """As in a campaign. Also gives the trips that were missed."""
    trips = scored_trips(run, events)
    due = list(due_trips(run, events, trips))
    counts = {
        "faults": len(run.truth),
        "trips due": len(due),
        "given": sum(not trip.missed for trip in due),
        "wrong trips": len(wrong_trips(trips)),
        "wrong lines": len(wrong_lines(run, events)),
    }
    return Counter(counts), [trip for trip in due if trip.missed]


def private_mb():
    """Without the pages of libraries and files, which the kernel drops and reads again as it likes."""
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return sum(int(status[key].split()[0]) for key in ("RssAnon", "VmSwap")) * 1024 / 1e6


async def soak(setup, turns, seed):
    """Gives the totals, and the memory after each turn."""
    simulator, totals, memory_mb, events = Simulator(Metering(setup), seed), Counter(), np.zeros(turns), []
    described, *quiet = stream_frames(simulator.run(Scenario(duration_s=TURN_S, off_nominal_hz=1 / TURN_S)))
    async with Hub(setup) as hub:
        pipeline = Pipeline(simulator.metering, lambda event: (hub.publish(event), events.append(event)), hub.record)
        framer, reader = Framer(), PmuReader(simulator.metering, "soak", Stream(), pipeline.push)

        def feed(frames):
            for raw in frames:
                for frame in framer.feed(raw):
                    reader.accept(frame)

        feed([described])
        for turn in range(turns):
            title, scenario = drawn_case(setup, np.random.default_rng([seed, turn]))
            run = simulator.run(scenario, START_NS + turn * TURN_S * SECOND_NS)
            feed(list(stream_frames(run))[1:])
            feed(shift_frame(raw, turn * TURN_S) for raw in quiet[FAULTED_S * RATE_HZ :])
            await asyncio.sleep(0)
            found, missed = score(run, events)
            totals.update(found)
            for trip in missed:
                cause = ", ".join([trip.missed, *trip.permissives])
                print(f"missed stage {trip.stage} in turn {turn} ({cause}): {title}")
            if found["wrong trips"]:
                print(f"WRONG TRIP in turn {turn}: {title}")
                print(*(f"  {e.time} {e.type}: {summary(e)}" for e in events if e.type != "pickup"), sep="\n")
            events.clear()
            memory_mb[turn] = private_mb()
            if (turn + 1) * TURN_S % 3600 == 0 or turn + 1 == turns:
                counts = ", ".join(f"{count:,} {what}" for what, count in totals.items())
                print(f"{(turn + 1) * TURN_S / 3600:4.1f} h: {counts}; {memory_mb[turn]:.1f} MB", flush=True)
        assert pipeline.snapshots == turns * TURN_S * RATE_HZ
    return totals, memory_mb


def main():
    parser = argparse.ArgumentParser(prog="scripts/soak", description=__doc__.partition(" Run")[0])
    parser.add_argument("--hours", type=float, default=HOURS, help="of measurement time (default %(default)s)")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--six-stations", action="store_true", help="meter six stations, and not every line end")
    options = parser.parse_args()
    grid, turns = example_grid("ieee39"), max(round(options.hours * 3600 / TURN_S), 4)
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        outputs = {"zeromq": {"bind": f"ipc://{folder}/events"}, "journal": {"path": f"{folder}/journal", "max_mb": 32}}
        setup = pmu_setup(grid, SIX_STATIONS if options.six_stations else every_line_end(grid), outputs=outputs)
        totals, memory_mb = asyncio.run(soak(setup, turns, options.seed))
    tenth = max(turns // 10, 1)
    growth_mb = np.median(memory_mb[-tenth:]) - np.median(memory_mb[turns // 2 :][:tenth])
    is_judged = options.hours >= HOURS
    passed = not totals["wrong trips"] and (growth_mb < MAX_GROWTH_MB or not is_judged)
    growth = f"memory grew {growth_mb:.1f} MB in the second half{'' if is_judged else ', which is too short to judge'}"
    speed = f"{turns * TURN_S / time.process_time():.0f} times real time"
    print(f"{'passed' if passed else 'FAILED'}: {growth}; {speed}")
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
