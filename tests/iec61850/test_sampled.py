"""Sampled Values from frames to timed samples."""

from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridwire.iec61850.channels import LIGHT_EDITION
from gridwire.iec61850.ethernet import Address
from gridwire.iec61850.receiver import MAX_STREAMS, SampleReceiver
from gridwire.iec61850.sampled import SampleDecoder, SampleEncoder
from support.process_bus import SECOND, START_NS, VLAN, asdu, ethernet, stream, sv_frame, tlv, tshark, write_capture

DATA = np.arange(-8, 8).astype(">i4").tobytes()
ADDRESS = Address("01:0c:cd:04:00:01", "02:00:00:00:00:07", 0x4001, vlan=5)


def decode(*frames):
    decoder = SampleDecoder()
    return decoder.decode(range(len(frames)), frames), decoder


def receive(frames, batch=200):
    """The times of the samples, as seconds from START_NS, and the receiver."""
    receiver, times = SampleReceiver(), []
    for at in range(0, len(frames), batch):
        receiver.add(*zip(*frames[at : at + batch], strict=True))
        times += [timed.times_ns for _, timed in receiver.take()]
    times += [timed.times_ns for _, timed in receiver.finish()]
    return (np.concatenate(times or [[]]).astype(np.int64) - START_NS) / SECOND, receiver


def clock_of(receiver):
    (only,) = receiver.streams.values()
    return only.clock


@pytest.mark.parametrize(
    ("keys", "link"),
    [
        ({}, {}),
        ({}, {"tags": VLAN}),
        ({}, {"tags": b"\x88\xa8\0\1" + VLAN}),
        ({}, {"tags": VLAN + b"\x89\x2f\x00\x70\x12\x34"}),  # HSR
        ({}, {"trailer": b"\x12\x34\xa0\x70\x88\xfb"}),  # PRP
        ({"optional": True}, {}),
        ({"long": True}, {}),
        ({"conf_rev": b"\1"}, {}),
        ({"sv_id": "MU\0\0 "}, {}),
    ],
)
def test_forms_of_frame(keys, link):
    blocks, decoder = decode(*(sv_frame([asdu(count, DATA, **keys)], **link) for count in (255, 256, 4799)))
    ((source, block),) = blocks.items()
    assert (source.sv_id, source.conf_rev, source.source_mac, decoder.malformed) == ("MU", 1, "02:00:00:00:00:01", 0)
    assert (block.smp_cnt.tolist(), block.smp_synch.tolist()) == ([255, 256, 4799], [2, 2, 2])
    assert block.words.view(np.int32).tolist() == [list(range(-8, 8))] * 3


def test_a_missing_smp_synch_is_unsynchronised():
    (block,) = decode(sv_frame([asdu(1, DATA, synch=None)]))[0].values()
    assert block.smp_synch.tolist() == [0]


def test_counts_are_milliamperes_and_tens_of_millivolts():
    words = np.array([[-1500, 0] * 8], np.int32).view(np.uint32)
    assert LIGHT_EDITION.names == ["IA", "IB", "IC", "IN", "VA", "VB", "VC", "VN"]
    assert LIGHT_EDITION.values(words).tolist() == [[-1.5] * 4 + [-15] * 4]


def test_any_validity_but_good_is_unusable_and_so_is_a_test():
    words = np.zeros((1, 16), np.uint32)
    words[0, 1::2] = 0, 1, 2, 3, 0x800, 0x2000, 0x400, 0x3F800000
    assert LIGHT_EDITION.unusable(words).tolist() == [[0, 1, 1, 1, 1, 0, 0, 1]]
    assert LIGHT_EDITION.unusable(words, accept_test=True).tolist() == [[0, 1, 1, 1, 0, 0, 0, 1]]


def test_a_frame_cut_anywhere_costs_only_itself():
    whole = sv_frame([asdu(7, DATA)])
    for length in range(14, len(whole)):
        blocks, decoder = decode(whole, whole[:length], whole)
        assert [block.smp_cnt.tolist() for block in blocks.values()] == [[7, 7]]
        assert decoder.malformed == 1


@pytest.mark.parametrize(
    ("frame", "cause"),
    [
        (sv_frame([asdu(7, DATA).replace(b"\x87\x40", b"\x87\x44")], trailer=bytes(8)), "overruns"),
        (ethernet(0x88BA, tlv(0x60, tlv(0x80, b"\2") + tlv(0xA2, asdu(7, DATA)))), "noASDU"),
        (sv_frame([asdu(7, DATA[:-1])]), "wrong size"),
        (ethernet(0x88BA, tlv(0x61, b"")), "not a savPdu"),
        (sv_frame([asdu(7, DATA)], trailer=bytes(1500)), "longer than"),
    ],
)
def test_malformed_frames_are_counted_with_their_cause(frame, cause):
    blocks, decoder = decode(frame)
    assert (blocks, decoder.malformed) == ({}, 1)
    assert cause in decoder.last_error


def test_streams_that_share_frames_and_addresses_are_told_apart():
    pair = [sv_frame([asdu(count, DATA, "one"), asdu(count + 50, DATA[:8], "two")]) for count in (1, 3)]
    blocks, _ = decode(pair[0], sv_frame([asdu(2, DATA, "one")]), pair[1])
    assert {source.sv_id: block.smp_cnt.tolist() for source, block in blocks.items()} == {
        "one": [1, 2, 3],
        "two": [51, 53],
    }


@given(st.lists(st.tuples(st.integers(0, 109), st.integers(0, 255)), max_size=3))
def test_a_changed_frame_reads_the_same_by_offsets_as_when_parsed_alone(changes):
    whole = sv_frame([asdu(7, DATA)], tags=VLAN)
    changed = bytearray(whole)
    for at, byte in changes:
        with suppress(IndexError):
            changed[at] = byte
    alone, _ = decode(bytes(changed))
    after = decode(whole)[1].decode([0], [bytes(changed)])
    assert alone.keys() == after.keys()
    for source in alone:
        np.testing.assert_equal(tuple(alone[source]), tuple(after[source]))


def test_tshark_reads_what_is_written(tmp_path):
    values = np.random.default_rng(1).normal(size=(12, 8)) * 1e4
    values[0, 2] = np.nan
    words = LIGHT_EDITION.words(values)
    frames = SampleEncoder("MU01", ADDRESS, asdus_per_frame=6, conf_rev=9).encode(np.arange(300, 312), words)
    fields = "vlan.id", "sv.appid", "sv.svID", "sv.confRev", "sv.smpCnt", "sv.meas_value", "sv.meas_quality.validity"
    rows = tshark(write_capture(tmp_path / "sv.pcap", enumerate(frames)), *fields, "_ws.malformed")
    assert rows[1][:5] == ["5", "0x4001", ",".join(["MU01"] * 6), "9,9,9,9,9,9", "306,307,308,309,310,311"]
    counts = np.array([row[5].split(",") for row in rows], float).reshape(12, 8)
    assert counts * ([0.001] * 4 + [0.01] * 4) == pytest.approx(np.nan_to_num(values), abs=0.0051)
    assert [int(code, 0) for code in rows[0][6].split(",")[:4]] == [0, 0, 1, 0]
    assert [row[7] for row in rows] == ["", ""]


@pytest.mark.parametrize(("rate", "per_frame"), [(4000, 1), (4800, 1), (12800, 8), (15360, 8), (4800, 2), (14400, 6)])
@pytest.mark.parametrize("start_s", [0.1, 0.95])
def test_each_rate_is_found_and_the_count_gives_the_time(rate, per_frame, start_s):
    frames = stream(start_s, 0.15, rate, per_frame, data=DATA)
    jitter = np.maximum.accumulate([at + late for (at, _), late in zip(frames, JITTER_NS, strict=False)])
    times, receiver = receive(list(zip(jitter.tolist(), (frame for _, frame in frames), strict=True)))
    assert clock_of(receiver).rate_hz == rate
    assert times == pytest.approx(start_s + np.arange(len(frames) * per_frame) / rate, abs=1e-9)


JITTER_NS = np.random.default_rng(2).exponential(200_000, 1000).astype(int).tolist()


def test_an_unusual_rate_is_found_at_its_wrap():
    times, receiver = receive(stream(0.5, 0.7, 1920, data=DATA))
    assert (clock_of(receiver).rate_hz, len(times)) == (1920, 1344)


@pytest.mark.parametrize("delay_s", [-0.45, -0.01, 0.3, 0.45])
def test_arrival_only_picks_the_second(delay_s):
    times, _ = receive(stream(0.9, 0.2, delay_s=delay_s, data=DATA))
    assert times == pytest.approx(0.9 + np.arange(960) / 4800, abs=1e-9)


def test_a_delay_of_half_a_second_does_not_flip_between_seconds():
    frames = [(at + n % 2 * 200_000, frame) for n, (at, frame) in enumerate(stream(delay_s=0.4999, data=DATA))]
    times, _ = receive(frames)
    assert np.diff(times) == pytest.approx(np.full(1439, 1 / 4800), abs=2e-9)


def test_two_networks_give_each_sample_once_and_fill_in_for_each_other():
    frames = stream(data=DATA)
    first = [pair for n, pair in enumerate(frames) if n not in (650, 651)]
    second = [(at + 700_000, frame) for n, (at, frame) in enumerate(frames) if n != 900]
    times, receiver = receive(sorted(first + second), batch=500)
    assert times == pytest.approx(0.9 + np.arange(1440) / 4800, abs=1e-9)
    assert (clock_of(receiver).lost, clock_of(receiver).doubled) == (0, 1437)


def test_losses_are_counted():
    frames = stream(data=DATA)
    times, receiver = receive(frames[:700] + frames[703:900] + frames[1100:])
    assert (len(times), receiver.lost) == (1237, 203)


@pytest.mark.parametrize("wild", [2000, 4700, 60000])
@pytest.mark.parametrize("batch", [1, 300])
def test_one_wild_count_costs_one_sample(wild, batch):
    frames = stream(data=DATA, change=lambda t: {"count": wild} if round(t * 4800) == 5200 else {})
    times, _ = receive(frames, batch)
    assert times == pytest.approx(np.delete(0.9 + np.arange(1440) / 4800, 880), abs=1e-9)


@pytest.mark.parametrize("pause_s", [0.1, 1, 60, -60])
def test_time_is_right_after_a_pause_or_a_step_of_the_clock(pause_s):
    times, _ = receive(stream(0.1, 0.2, data=DATA) + stream(0.3 + pause_s, 0.1, data=DATA))
    assert times[960:] == pytest.approx(0.3 + pause_s + np.arange(480) / 4800, abs=1e-8)


@pytest.mark.parametrize(("before", "after"), [(4000, 4800), (4800, 4000)])
def test_a_new_rate_is_followed(before, after):
    times, receiver = receive(stream(0.7, 0.3, before, data=DATA) + stream(1, 1.3, after, data=DATA))
    assert clock_of(receiver).rate_hz == after
    assert times[-after // 5 :] == pytest.approx(2.1 + np.arange(after // 5) / after, abs=1e-8)


def test_a_unit_that_restarts_at_a_new_rate_is_never_timed_at_the_old():
    times, _ = receive(stream(0.7, 0.3, 4000, data=DATA) + stream(9, 0.3, 4800, data=DATA))
    assert times[1200:] == pytest.approx(9 + np.arange(1440) / 4800, abs=1e-8)


def test_a_count_that_keeps_no_time_gives_no_samples():
    frames = [(START_NS + n * 50_000_000, sv_frame([asdu(n, DATA)])) for n in range(100)]
    times, receiver = receive(frames, batch=1)
    assert (len(times), clock_of(receiver).untimed) == (0, 100)


def test_streams_beyond_the_limit_are_refused():
    receiver = SampleReceiver()
    for n in range(MAX_STREAMS + 5):
        receiver.add([START_NS], [sv_frame([asdu(0, DATA, f"MU{n}")])])
        list(receiver.take())
    assert (len(receiver.streams), receiver.malformed) == (MAX_STREAMS, 5)
