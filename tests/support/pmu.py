"""A small metered grid, C37.118 streams for it, and a PDC that misbehaves to order."""

import asyncio
import contextlib
from dataclasses import replace

import numpy as np
import yaml

from gridwire import c37118
from gridwire.c37118 import Command, Configuration, Framer, Layout, PhasorChannel, Station
from wabp.config import load_setup
from wabp.events import Alarm

START_NS = 1_767_225_600 * 10**9
BALANCED = np.exp(-2j * np.pi / 3 * np.arange(3))
VOLTS, AMPERES = 132_000 * BALANCED, 400 * BALANCED
CHANNELS = tuple(PhasorChannel(kind + phase, kind == "I") for kind in "VI" for phase in "ABC")
# The lines are so short that equal voltages fit the model.
_CONSTANTS = {"length_km": 0.5, "r_ohm_per_km": 0.05, "x_ohm_per_km": 0.4, "c_nf_per_km": 0}
_CONSTANTS |= {"r0_ohm_per_km": 0.2, "x0_ohm_per_km": 1.2, "c0_nf_per_km": 0}
GRID = {
    "frequency_hz": 60,
    "buses": [{"id": bus, "vn_kv": 230} for bus in "ABC"],
    "lines": [{"id": a + b, "from_bus": a, "to_bus": b, **_CONSTANTS} for a, b in ("AB", "BC")],
}


def device(name, **keys):
    line = "BC" if name == "C" else "AB"
    return {"name": name, "bus": name, "voltage": ["VA", "VB", "VC"], "currents": {line: ["IA", "IB", "IC"]}, **keys}


def write_config(folder, devices=None, **keys):
    (folder / "grid.yaml").write_text(yaml.safe_dump(GRID))
    config = {"grid": "grid.yaml", "devices": devices or [device("A"), device("B")], **keys}
    (folder / "config.yaml").write_text(yaml.safe_dump(config))
    return folder / "config.yaml"


def make_setup(folder, devices=None, **keys):
    return load_setup(write_config(folder, devices, **keys))


def configuration(names="AB", idcode=1, rate=60, **station_keys):
    stations = (replace(Station(name, 100 + at, CHANNELS), **station_keys) for at, name in enumerate(names))
    return Configuration(idcode, tuple(stations), rate)


def stamp(index, rate=60):
    return START_NS + (index * 10**9 + rate // 2) // rate


def data_frames(config, indices, **keys):
    """Steady frames, with a through current."""
    layout = Layout(config)
    values = [[VOLTS, AMPERES * (-1 if station.name == "B" else 1)] for station in config.stations]
    return [layout.encode(stamp(index, config.data_rate), values, **keys) for index in indices]


def stream_bytes(config, indices, **keys):
    return b"".join([c37118.encode_config(config, START_NS), *data_frames(config, indices, **keys)])


def alarms(events, active=True):
    return [event.reason for event in events if isinstance(event, Alarm) and event.active == active]


async def until(condition, timeout_s=60):
    """The limit only keeps a broken test from hanging."""
    async with asyncio.timeout(timeout_s):
        while not condition():
            await asyncio.sleep(0.01)


@contextlib.asynccontextmanager
async def running(coroutine):
    """Its failure fails the test at once."""
    async with asyncio.TaskGroup() as tasks:
        task = tasks.create_task(coroutine)
        yield task
        task.cancel()


class ScriptedPdc:
    """It answers the commands in `answers`, and sends whatever the test gives it."""

    def __init__(self, config_frame=None):
        self.answers = {Command.SEND_CFG2: config_frame} if config_frame else {}
        self.commands = []
        self.connections = 0
        self.port = 0
        self._writer = None

    @property
    def input(self):
        return {"protocol": "c37.118", "connect": f"tcp://127.0.0.1:{self.port}", "name": "pdc", "max_delay_ms": 1e15}

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._serve, "127.0.0.1", self.port)
        self.port = self._server.sockets[0].getsockname()[1]
        return self

    async def __aexit__(self, *_):
        self._server.close()
        if self._writer:
            self._writer.transport.abort()
        self.commands = []

    async def _serve(self, reader, writer):
        self._writer, self.commands, framer = writer, [], Framer()
        self.connections += 1
        with contextlib.closing(writer), contextlib.suppress(ConnectionError):
            while data := await reader.read(4096):
                for frame in framer.feed(data):
                    self.commands.append(c37118.decode_command(frame))
                    writer.write(self.answers.get(self.commands[-1], b""))

    async def send(self, frames):
        await until(lambda: Command.DATA_ON in self.commands)
        self._writer.write(b"".join(frames))
        await self._writer.drain()
