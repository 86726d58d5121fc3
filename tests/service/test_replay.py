import asyncio
import time
from itertools import pairwise

import pytest

from gridwire import c37118
from gridwire.c37118 import Command, Framer, FrameType
from support.pmu import configuration, data_frames, running
from wabp.errors import InputError
from wabp.inputs import replay
from wabp.inputs.replay import Pace, play
from wabp.inputs.replay_pdc import Pdc

CONFIG = configuration()
FRAMES = [c37118.encode_config(CONFIG), *data_frames(CONFIG, range(6))]


async def heard(frames, pace, commands=(), count=None):
    """Until the PDC closes, or has sent count frames."""
    pdc, opened, framer, got = Pdc(lambda: frames, ("127.0.0.1", 0)), asyncio.Event(), Framer(), []
    async with running(play([pdc], pace, opened)):
        await opened.wait()
        reader, writer = await asyncio.open_connection("127.0.0.1", pdc.port)
        writer.write(b"junk" + b"".join(c37118.encode_command(1, command) for command in (*commands, Command.DATA_ON)))
        while (count is None or len(got) < count) and (data := await reader.read(2**16)):
            got += framer.feed(data)
        writer.close()
    return got[:count]


async def test_it_answers_commands_keeps_the_bytes_and_ends():
    asked = [Command.SEND_HEADER, Command.SEND_CFG1, Command.SEND_CFG3, Command.EXTENDED, Command.SEND_CFG2]
    got = await heard(FRAMES, Pace(speed=100), asked)
    assert [frame.kind for frame in got[:2]] == [FrameType.HEADER, FrameType.CFG1]
    assert [frame.raw for frame in got[2:]] == FRAMES


async def test_a_recorded_cfg3_serves_for_both_and_a_change_is_passed_on():
    parts, other = c37118.encode_config3(CONFIG, fragment_bytes=100), configuration("ABC")
    later = [c37118.encode_config(other), *data_frames(other, [6])]
    got = await heard([*parts, *FRAMES[1:], *later], Pace(speed=100), [Command.SEND_CFG2, Command.SEND_CFG3])
    assert c37118.decode_config(got[0]) == CONFIG
    assert [frame.raw for frame in got[1:]] == [*parts, *FRAMES[1:], *later]


async def test_stamps_moved_to_now_rise_through_a_loop_with_a_gap_at_the_seam():
    before_s = time.time()
    got = await heard(FRAMES, Pace(speed=100, loop=True, now=True), count=12)
    times_s = [frame.time_ns(10**6) / 1e9 for frame in got]
    assert before_s <= times_s[0] <= time.time() + 1
    assert [round(60 * (b - a)) for a, b in pairwise(times_s)] == [1] * 5 + [55] + [1] * 5
    assert [frame.fracsec for frame in got] == [c37118.decode_frame(raw).fracsec for raw in FRAMES[1:]] * 2


async def test_pacing_follows_the_stamps_but_not_a_wild_one_or_a_long_pause(monkeypatch):
    now_s, sent = [0.0], []

    async def sleep(seconds):
        now_s[0] += seconds

    class Clock:
        monotonic = staticmethod(lambda: now_s[0])

    class Player(Pdc):
        def send(self, frame, shift_s):
            sent.append(round(now_s[0] * 120))

    player = Player(lambda: [FRAMES[0], *data_frames(CONFIG, [0, 1, 2, 10**10, 4, 5, 125, 126, 36000, 36001])], None)
    player.wanted = None
    monkeypatch.setattr(replay, "time", Clock)
    monkeypatch.setattr(replay.asyncio, "sleep", sleep)
    await play([player], Pace(speed=2))
    assert sent[1:] == [0, 1, 2, 4, 5, 5, 125, 126, 180, 181]


async def test_a_port_in_use_is_named():
    async with Pdc(lambda: FRAMES, ("127.0.0.1", 0)) as first:
        with pytest.raises(InputError, match=f"cannot listen on 127.0.0.1:{first.port}"):
            await play([Pdc(lambda: FRAMES, ("127.0.0.1", first.port))])
