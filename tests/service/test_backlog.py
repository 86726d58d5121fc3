"""What the service does first: streams that wait in their sockets, and a trip that is about to be due."""

import asyncio
import time

import numpy as np
import pytest

from support.pmu import AMPERES, VOLTS, make_setup, running, stamp, until
from wabp.engine.engine import Engine
from wabp.inputs.base import Input
from wabp.live.service import Service
from wabp.measure.snapshot import Feed, Reading

FRAMES = 60


class Backlog(Input):
    """A's stream is small, so one read gives all of it. B's takes a read for each frame."""

    async def run(self):
        none, window_ns = np.empty(0, np.intp), np.array([33_333_333])
        feeds = [
            Feed(name, np.array([n]), np.array([2 * n, 2 * n + 1]), none, 60, window_ns) for n, name in enumerate("AB")
        ]

        def deliver(device, index):
            phasors = np.array([VOLTS, AMPERES * (-1) ** device])
            good, hertz = np.zeros(1, np.uint8), np.full(1, 60.0)
            self.wiring.deliver(Reading(feeds[device], stamp(index), phasors, good, hertz, np.empty(0, np.int8)))

        for index in range(3):
            deliver(0, index)
            deliver(1, index)
        for index in range(3, FRAMES):
            deliver(0, index)
        for index in range(3, FRAMES):
            time.sleep(0.005)  # the engine at work
            deliver(1, index)
            await asyncio.sleep(0)
        await asyncio.Event().wait()


async def test_a_stream_that_is_still_being_read_is_not_late(tmp_path):
    snapshots = []
    service = Service(make_setup(tmp_path), None, snapshots.append, lambda wiring: [Backlog("pdc", wiring)])
    async with running(service.run()):
        await until(lambda: len(snapshots) == FRAMES)
    assert not any(snapshot.status.any() for snapshot in snapshots)


class Silent(Input):
    async def run(self):
        await asyncio.Event().wait()


@pytest.mark.parametrize("notices", [1, 10**9])
async def test_a_heartbeat_gives_way_to_a_coming_trip_but_not_for_ever(notices, tmp_path, monkeypatch):
    asked, heard = [], []
    monkeypatch.setattr(Engine, "may_trip_next_frame", property(lambda _: asked.append(1) or len(asked) <= notices))
    service = Service(make_setup(tmp_path), lambda _: heard.append(len(asked)), None, lambda way: [Silent("pdc", way)])
    async with running(service.run()):
        await until(lambda: heard)
    assert heard[0] > 1
