"""Plays the synthetic grid in real time to processes under test, and times their trips. It needs Linux."""

import json
import os
import socket
import subprocess
import sys
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import yaml
import zmq
from _outcome import Outcome

from gridwire.c37118 import shift_frame
from wabp.common.timestamps import SECOND_NS, from_iso, to_iso
from wabp.config import Setup
from wabp.events import EVENT_ADAPTER
from wabp.examples.synthetic import synthetic_setup
from wabp.grid.files import grid_yaml
from wabp.measure.metering import Metering
from wabp.simulate import START_NS, Fault, Scenario, Simulation, Simulator, fault_case
from wabp.simulate.faults import restored
from wabp.simulate.stream import stream_frames

Row = tuple[str, str, str, bool]
BUSES, RATE_HZ = 2000, 60
HALF_FRAME_MS = 500 / RATE_HZ
WABP = [sys.executable, "-m", "wabp"]


def faulted_second(setup: Setup, number: int) -> Scenario:
    """A breaker failure on a line drawn by lot, after which all is closed again."""
    random = np.random.default_rng(number)
    line = setup.grid.lines[random.integers(len(setup.grid.lines))]
    fault = Fault(0.204, line.id, ("AG", "BC", "CAG", "ABC")[number % 4], random.uniform(0.2, 0.8), 5)
    return restored(fault_case(setup, fault, "breaker-failure"), 0.8).changed(duration_s=1)


def beside_unfit_faults(setup: Setup, number: int) -> Scenario:
    """The same, with three faults at once from 80 ms later, far away. No single fault fits those."""
    grid, scenario = setup.grid, faulted_second(setup, number)
    metered = {device.bus for device in setup.config.devices}
    far = grid.lines[(list(grid.line).index(scenario.actions[0].place) + len(grid.lines) // 2) % len(grid.lines)]
    near = {bus for end in far.buses for branch in grid.branches_at[end] for bus in branch.buses}
    lines = [line for line in grid.lines if near.intersection(line.buses) and not metered.issuperset(line.buses)]
    faults = (Fault(0.284, line.id, kind, 0.5, 10) for line, kind in zip(lines[::2], ("AG", "BC", "CG"), strict=False))
    return scenario.plus(*(restored(fault_case(setup, fault, clear_s=0.1), 0.8) for fault in faults)).changed(
        duration_s=1
    )


class Second:
    """One second of C37.118 frames. At the nominal frequency, any such can follow any other."""

    def __init__(self, run: Simulation) -> None:
        frames = list(stream_frames(run))
        streams = len(frames) // (RATE_HZ + 1)
        self.described, *self.instants = (frames[at : at + streams] for at in range(0, len(frames), streams))
        self.run = run


class Rig(ExitStack):
    """A PDC for each stream, and a ZeroMQ subscriber."""

    def __init__(self, folder: Path, faults: int, with_unfit: int = 0) -> None:
        super().__init__()
        self.folder, self.setup = folder, synthetic_setup(BUSES)
        simulator = Simulator(Metering(self.setup), field_seed=1)
        self.quiet = Second(simulator.run(Scenario(duration_s=1)))
        self.faulted = [Second(simulator.run(faulted_second(self.setup, number))) for number in range(faults)]
        self.beside_unfit = [Second(simulator.run(beside_unfit_faults(self.setup, n))) for n in range(with_unfit)]
        self._listeners = [self.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in self.quiet.described]
        self.ports = [listener.getsockname()[1] for listener in self._listeners]
        self.address = f"tcp://127.0.0.1:{free_port()}"
        self._subscriber = self.enter_context(self.enter_context(zmq.Context()).socket(zmq.SUB))
        self._subscriber.subscribe(b"")
        self._subscriber.connect(self.address)
        self.processes: dict[str, subprocess.Popen[bytes]] = {}
        self.events: list[tuple[float, bytes, bytes]] = []  # each with its arrival
        self.sent_s: dict[int, float] = {}  # by frame number: just before the last of its bytes went
        self._links: list[socket.socket] = []

    def write_config(self, **keys: Any) -> Path:
        (self.folder / "grid.yaml").write_text(grid_yaml(self.setup.grid))
        pdcs = [{"connect": f"tcp://127.0.0.1:{port}", "idcode": n} for n, port in enumerate(self.ports, 1)]
        keys["inputs"] = [pdc | {"protocol": "c37.118", "timeout_s": 600, "max_delay_ms": 1e15} for pdc in pdcs]
        keys["outputs"] = {"zeromq": {"bind": self.address}}
        keys |= self.setup.config.model_dump(mode="json", exclude_defaults=True)
        (self.folder / "config.yaml").write_text(yaml.safe_dump(keys, default_flow_style=None))
        return self.folder / "config.yaml"

    def start(self, name: str, *command: object) -> None:
        log = self.enter_context((self.folder / f"{name}.log").open("w"))
        self.processes[name] = self.enter_context(subprocess.Popen(list(map(str, command)), stderr=log))
        self.callback(self.processes[name].kill)

    def stop(self, name: str) -> None:
        self.processes[name].kill()
        self.processes.pop(name).wait()

    def accept(self) -> None:
        for listener in self._listeners:
            listener.settimeout(120)
        self._links = [self.enter_context(listener.accept()[0]) for listener in self._listeners]
        for link, frame in zip(self._links, self.quiet.described, strict=True):
            link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            link.settimeout(30)  # a service that hangs fails the benchmark
            link.sendall(frame)

    def play(self, seconds: list[Second]) -> Outcome:
        """Quiet seconds follow until a heartbeat shows that all of these have been taken."""
        first, heard, started_s = len(self.sent_s) // RATE_HZ, len(self.events), time.perf_counter()
        cpu_s = {name: _cpu_s(process.pid) for name, process in self.processes.items()}
        self.send(seconds)
        elapsed_s = time.perf_counter() - started_s
        shares = {name: (_cpu_s(p.pid) - cpu_s[name]) / elapsed_s for name, p in self.processes.items()}
        self._send_until(lambda beat: from_iso(beat["time"]) >= START_NS + (first + len(seconds)) * SECOND_NS)
        return replace(self._judge(self.events[heard:], dict(enumerate(seconds, first))), cpu_shares=shares)

    def send(self, seconds: list[Second]) -> None:
        first, started_s = len(self.sent_s) // RATE_HZ, time.perf_counter()
        for number, instant in enumerate(instant for second in seconds for instant in second.instants):
            self._listen(started_s + (number - 0.2) / RATE_HZ)
            frames = [shift_frame(frame, first + number // RATE_HZ) for frame in instant]
            self._listen(started_s + number / RATE_HZ)
            for link, frame in zip(self._links, frames, strict=True):
                self.sent_s[first * RATE_HZ + number] = time.perf_counter()
                link.sendall(frame)
        self._listen(started_s + len(seconds))

    def play_until_protected(self) -> None:
        """Trial faults soon show that a few zones cannot trip with this metering."""
        self._send_until(lambda beat: np.mean([zone["state"] == "protected" for zone in beat["zones"]] or 0) > 0.9)

    def _send_until(self, holds: Callable[[dict[str, Any]], bool]) -> None:
        for _ in range(60):
            self.send([self.quiet])
            if (beat := self.last_heartbeat()) and holds(beat):
                return
        raise TimeoutError("the service does not keep up")

    def last_heartbeat(self) -> dict[str, Any] | None:
        return next((json.loads(text) for _, topic, text in reversed(self.events) if topic == b"heartbeat"), None)

    def lost_frames(self) -> int:
        """Since the start, by the service's own count."""
        beat = self.last_heartbeat()
        assert beat
        return sum(each["lost"] + each["crc_errors"] for each in beat["inputs"])

    def peak_mb(self, name: str) -> float:
        status = Path(f"/proc/{self.processes[name].pid}/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6

    def _listen(self, until_s: float) -> None:
        while self._subscriber.poll(max(1000 * (until_s - time.perf_counter()), 0)):
            topic, text = self._subscriber.recv_multipart()
            self.events.append((time.perf_counter(), topic, text))

    def _judge(self, events: list[tuple[float, bytes, bytes]], seconds: dict[int, Second]) -> Outcome:
        by_second, outcome = defaultdict(list), Outcome()
        for heard_s, _, text in (each for each in events if each[1] != b"heartbeat"):
            event = EVENT_ADAPTER.validate_json(text)
            number, frame = divmod(round((event.time_ns - START_NS) * RATE_HZ / SECOND_NS), RATE_HZ)
            in_run = event.model_copy(update={"time": to_iso(event.time_ns - number * SECOND_NS)})
            by_second[number].append((in_run, 1000 * (heard_s - self.sent_s[number * RATE_HZ + frame])))
        for number in sorted(seconds.keys() | by_second.keys()):
            outcome.add(seconds.get(number, self.quiet).run, by_second[number])
        return outcome


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


def _cpu_s(pid: int) -> float:
    user, system = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")
