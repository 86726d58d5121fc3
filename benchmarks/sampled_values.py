"""Sampled Values: from packet to phasor beside open61850's decoding, and 32 live streams on one core."""

import asyncio
import ctypes
import json
import os
import socket
import subprocess
import sys
import time
from collections.abc import Callable

import numpy as np
from open61850.sv import decode_int32_samples, decode_sv_frame

from gridwire.iec61850.channels import LIGHT_EDITION
from gridwire.iec61850.ethernet import Address
from gridwire.iec61850.sampled import SampleEncoder
from wabp.cli.loop import run_until_stopped
from wabp.common.timestamps import SECOND_NS
from wabp.config import Config, Setup
from wabp.grid.schema import Grid
from wabp.live.service import Service
from wabp.measure.merging import MergingUnits
from wabp.measure.metering import Metering
from wabp.measure.snapshot import Reading

STREAMS, RATE_HZ, LIVE_S = 32, 4800, 5
FRAMES_A_CYCLE = RATE_HZ // 60


def _setup() -> Setup:
    """A chain of unloaded lines, with a merging unit at each end of each."""
    line = {"length_km": 50, "r_ohm_per_km": 0.04, "x_ohm_per_km": 0.4, "c_nf_per_km": 0}
    line |= {"r0_ohm_per_km": 0.25, "x0_ohm_per_km": 1.2, "c0_nf_per_km": 0}
    grid = {
        "frequency_hz": 60,
        "buses": [{"id": n, "vn_kv": 230} for n in range(STREAMS // 2 + 1)],
        "lines": [line | {"id": f"L{n}", "from_bus": n, "to_bus": n + 1} for n in range(STREAMS // 2)],
    }
    channels = ["VA", "VB", "VC"], ["IA", "IB", "IC"]
    devices = [
        {"name": f"MU{n}", "bus": (n + 1) // 2, "voltage": channels[0], "currents": {f"L{n // 2}": channels[1]}}
        for n in range(STREAMS)
    ]
    config = {"grid": "-", "devices": devices, "inputs": [{"protocol": "sv", "interface": "station"}]}
    return Setup(Config.model_validate(config), Grid.model_validate(grid))


def _one_second() -> list[bytes]:
    """All streams' frames, in the order of sending."""
    counts = np.arange(RATE_HZ)
    values = np.zeros((RATE_HZ, 8))
    values[:, 4:7] = 187_800 * np.cos(2 * np.pi * (counts[:, None] / FRAMES_A_CYCLE - np.arange(3) / 3))
    addresses = [Address(f"01:0c:cd:04:00:{n:02x}", f"02:00:00:00:00:{n:02x}", 0x4000 + n) for n in range(STREAMS)]
    words = LIGHT_EDITION.words(values)
    streams = [SampleEncoder(f"MU{n}", address).encode(counts, words) for n, address in enumerate(addresses)]
    return [frame for instant in zip(*streams, strict=True) for frame in instant]


def _least_cpu_s(work: Callable[[], None]) -> float:
    spent = []
    for _ in range(3):
        started_s = time.process_time()
        work()
        spent.append(time.process_time() - started_s)
    return min(spent)


def _against_open61850() -> tuple[str, str, str, bool]:
    frames, metering = _one_second(), Metering(_setup())
    arrivals_ns = (1_780_000_000 * SECOND_NS + np.arange(len(frames)) // STREAMS * SECOND_NS // RATE_HZ).tolist()
    poll = 5 * STREAMS  # what comes in a millisecond, as the live input takes it

    def ours() -> None:
        units, readings = MergingUnits(metering, "benchmark"), 0
        for at in range(0, len(frames), poll):
            units.receiver.add(arrivals_ns[at : at + poll], frames[at : at + poll])
            readings += sum(isinstance(item, Reading) for item in units.take(arrivals_ns[at + poll - 1]))
        assert readings == STREAMS * 58

    def theirs() -> None:
        for frame in frames[::8]:
            decode_int32_samples(decode_sv_frame(frame)[1].asdus[0].sample)

    ours_hz, theirs_hz = len(frames) / _least_cpu_s(ours), len(frames) / 8 / _least_cpu_s(theirs)
    result = f"{ours_hz / theirs_hz:.1f} times ({ours_hz:,.0f} frames/s against {theirs_hz:,.0f})"
    return (
        "Sampled Values from packet to phasor",
        result,
        "at least 5 times open61850's decoding",
        ours_hz >= 5 * theirs_hz,
    )


def _send() -> None:
    """By sendmmsg, since one call for each frame would not keep up."""
    frames, libc = _one_second(), ctypes.CDLL(None)
    content = np.frombuffer(b"".join(frames), np.uint8)
    lengths = np.array([len(frame) for frame in frames], np.uint64)
    vectors = np.column_stack((content.ctypes.data + lengths.cumsum() - lengths, lengths))
    headers = np.zeros((len(frames), 8), np.uint64)  # struct mmsghdr on 64-bit Linux
    headers[:, 2], headers[:, 3] = vectors.ctypes.data + 16 * np.arange(len(frames), dtype=np.uint64), 1
    with socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0) as link:
        link.bind(("field", 0))
        start_ns, sent = (time.time_ns() // SECOND_NS + 1) * SECOND_NS, 0
        while sent < LIVE_S * len(frames):
            time.sleep(0.0005)
            due = min((time.time_ns() - start_ns) * RATE_HZ // SECOND_NS * STREAMS, LIVE_S * len(frames))
            while sent < due:
                at = sent % len(frames)
                first = ctypes.c_void_p(headers[at:].ctypes.data)
                sent += max(libc.sendmmsg(link.fileno(), first, min(due - sent, len(frames) - at), 0), 0)


async def _receive() -> None:
    service = Service(_setup())
    serving = asyncio.create_task(service.run())
    await service.ready.wait()
    sender = await asyncio.create_subprocess_exec(sys.executable, __file__, "send")
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    (live,) = service.inputs
    while not live.counters.frames and sender.returncode is None:
        await asyncio.sleep(0.01)
    started_s = time.process_time()
    await sender.wait()
    load = (time.process_time() - started_s) / LIVE_S
    await asyncio.sleep(1.1)  # the counters are kept twice a second
    lost = LIVE_S * STREAMS * RATE_HZ - live.counters.frames + live.counters.lost
    print(json.dumps([lost, service.pipeline.lost[live.name], load]))
    serving.cancel()
    await asyncio.wait([serving])


def _live() -> tuple[str, str, str, bool]:
    """The whole service, on a veth pair in a network namespace of its own."""
    work, goal = f"{STREAMS} streams at {RATE_HZ:,}/s, live", "on one core, none lost"
    links = (
        "ip link add name field type veth peer name station && ip link set dev field up && ip link set dev station up"
    )
    command = ["unshare", "--user", "--map-root-user", "--net", "sh", "-c", f'{links} && exec "$@"', "sh"]
    try:
        done = subprocess.run([*command, sys.executable, __file__, "receive"], capture_output=True, text=True)
    except OSError as error:
        return work, f"not measured: {error}", goal, False
    if done.returncode:
        return work, f"not measured: {done.stderr.strip().splitlines()[-1]}", goal, False
    lost, late, load = json.loads(done.stdout)
    return work, f"{load:.0%} of a core; {lost} samples lost, {late} phasors late", goal, load < 1 and not lost + late


def measure() -> list[tuple[str, str, str, bool]]:
    return [_against_open61850(), _live()]


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["send"]:
            _send()
        case ["receive"]:
            run_until_stopped(_receive())
        case _:
            print(*measure(), sep="\n")
