"""From a stream's stations and channels to the config's devices."""

from dataclasses import replace

import numpy as np
import pytest

from gridwire import c37118
from gridwire.c37118 import DigitalWord, Layout, PhasorChannel
from support.pmu import (
    AMPERES,
    BALANCED,
    CHANNELS,
    START_NS,
    VOLTS,
    alarms,
    configuration,
    data_frames,
    device,
    make_setup,
    stamp,
    stream_bytes,
)
from wabp.measure.snapshot import Status
from wabp.recordings.analysis import analyze


@pytest.fixture
def run(tmp_path):
    def run(data, devices=None):
        (tmp_path / "x.c37").write_bytes(data)
        snapshots = []
        events = list(analyze(make_setup(tmp_path, devices), [tmp_path / "x.c37"], on_snapshot=snapshots.append))
        return snapshots, events

    return run


def steady(config, values, **keys):
    return c37118.encode_config(config) + b"".join(Layout(config).encode(stamp(i), values, **keys) for i in range(3))


def message(events, reason):
    return next(event.message for event in events if getattr(event, "reason", None) == reason)


def test_stations_in_another_order_and_among_strangers(run):
    snapshots, events = run(stream_bytes(configuration("XBA"), range(3)))
    assert [snapshot.time_ns for snapshot in snapshots] == [stamp(i) for i in range(3)]
    np.testing.assert_allclose(snapshots[0].phasors, [VOLTS, AMPERES, VOLTS, -AMPERES], rtol=1e-6)
    assert (list(snapshots[0].frequency_hz), events) == ([60, 60], [])


def test_sums_reversed_cts_and_the_positive_sequence(run):
    names = ["V1", "W1", "W2", "W3", "X1", "X2", "X3"]
    config = configuration("A", phasors=tuple(map(PhasorChannel, names)))
    summed = {"AB": [["W1", "X1"], ["W2", "X2"], ["W3", "X3"]]}
    snapshots, _ = run(
        steady(config, [1000j, 1, 2, 3, 10, 20, 30]),
        [device("A", voltage="V1", currents=summed, reversed_currents=["AB"])],
    )
    np.testing.assert_allclose(snapshots[0].phasors, [1000j * BALANCED, [-11, -22, -33]], rtol=1e-6)


def test_digital_words_become_contacts(run):
    words = tuple(DigitalWord(tuple(f"W{word}B{bit}" for bit in range(16))) for word in range(2))
    devices = [device("A", breakers={"AB": "W1B15"}), device("B", breakers={"AB": "W0B1", "BC": "W0B0"})]
    config, words = configuration(digitals=words), [0, 0x8000, 1, 0xFFFF]
    assert list(run(stream_bytes(config, range(2), digitals=words), devices)[0][0].closed) == [1, 0, 1]
    assert list(run(stream_bytes(config, range(2), digitals=words, stat=[0, 0x4000]), devices)[0][0].closed) == [
        1,
        -1,
        -1,
    ]


@pytest.mark.parametrize(
    ("stat", "status"),
    [
        *[(stat, Status.FLAGGED) for stat in (0x4000, 0x8000, 0xC000)],
        *[(stat, Status.UNSYNCHRONISED) for stat in (0x2000, 0x1000, 4 << 6, 7 << 6)],
        *[(stat, Status.GOOD) for stat in (3 << 6, 0x0A0F)],
    ],
)
def test_stat_decides_whether_a_station_is_usable(run, stat, status):
    snapshot = run(stream_bytes(configuration(), range(2), stat=[0, stat]))[0][0]
    assert list(snapshot.status) == [Status.GOOD, status]
    assert list(np.isnan(snapshot.phasors).all(axis=1)) == [False] * 2 + [status != Status.GOOD] * 2


def test_clock_quality_counts_for_a_pmu_but_not_for_a_pdc(run):
    for names, status in (("A", Status.UNSYNCHRONISED), ("AB", Status.GOOD)):
        assert run(stream_bytes(configuration(names), range(2), time_flags=0x0F))[0][0].status[0] == status


def test_an_absent_station_and_a_single_absent_phasor(run):
    values = np.array([*VOLTS, np.inf, *AMPERES[1:], *[np.nan] * 6])
    snapshot = run(steady(configuration(), values, stat=[0, 0x8200]))[0][0]
    assert list(snapshot.status) == [Status.GOOD, Status.ABSENT]
    assert np.array_equal(np.isnan(snapshot.phasors).ravel(), ~np.isfinite(values))


def test_a_coarse_time_base_is_snapped_to_the_reporting_grid(run):
    snapshots, _ = run(stream_bytes(replace(configuration(), time_base=1000), range(61)))
    assert [snapshot.time_ns for snapshot in snapshots] == [stamp(i) for i in range(61)]


def test_a_clock_offset_is_removed(run):
    a, b = configuration("A", 1), configuration("B", 2)
    frames = zip(data_frames(a, range(9)), data_frames(b, range(-60 * 10800, 9 - 60 * 10800)), strict=True)
    data = c37118.encode_config(a) + c37118.encode_config(b) + b"".join(x + y for x, y in frames)
    snapshots, events = run(data, [device("A"), device("B", clock_offset_s=-10800)])
    assert [(s.time_ns, s.status.any()) for s in snapshots] == [(stamp(i), False) for i in range(9)]
    assert not events


def test_a_missing_device_or_channel_is_named_with_what_there_is(run):
    snapshots, events = run(
        stream_bytes(configuration(["A", "Bee"]), range(3)), [device("A", voltage=["VA", "VB", "V3"]), device("B")]
    )
    assert message(events, "channel_missing") == "A: no phasor channel 'V3'; the stream has VA, VB, VC, IA, IB, IC"
    assert message(events, "device_missing") == "B: no stream has a station of this name; they have A, Bee"
    assert list(np.isnan(snapshots[0].phasors).any(axis=1)) == [True, False, True, True]


def test_a_stream_with_none_of_the_devices_still_says_so(run):
    snapshots, events = run(stream_bytes(configuration("XY"), range(3)))
    assert (snapshots, [(e.reason, e.time_ns) for e in events]) == ([], [("device_missing", START_NS)] * 2)


@pytest.mark.parametrize(
    ("config", "reason"),
    [
        (configuration("AAB"), "device_unusable"),
        (configuration(nominal_hz=50), "device_unusable"),
        (configuration(rate=5), "unusable_rate"),
        (configuration(phasors=(CHANNELS[0], CHANNELS[0], *CHANNELS[2:])), "channel_missing"),
    ],
)
def test_what_would_be_a_guess_is_not_used(run, config, reason):
    snapshots, events = run(stream_bytes(config, range(3)))
    assert reason in alarms(events)
    assert all(np.isnan(snapshot.phasors[0]).all() for snapshot in snapshots)


def test_a_current_named_as_a_voltage_is_warned_of(run):
    assert "channel_kind" in alarms(run(stream_bytes(configuration("A"), range(3)), [device("A", voltage="IA")])[1])


def test_m_class_is_warned_of_and_gives_its_window(run):
    config = configuration(service_class="M", window_us=150_000)
    snapshots, events = run(b"".join([*c37118.encode_config3(config), *data_frames(config, range(3))]))
    assert (list(snapshots[0].window_ns), alarms(events).count("m_class")) == ([150_000_000] * 2, 2)
    snapshots, _ = run(stream_bytes(configuration(), range(3)), [device("A"), device("B", performance_class="M")])
    assert list(snapshots[0].window_ns) == [33_333_333, 166_666_667]


def test_a_name_cut_by_cfg2_still_matches_when_cfg3_gives_it_whole(run):
    config = configuration(["North substation 230 kV"])
    data = b"".join([*c37118.encode_config3(config), *data_frames(config, range(3))])
    assert run(data, [device("A") | {"name": "North substation"}])[0][0].status[0] == Status.GOOD


def test_a_new_configuration_loses_no_frame_and_ends_the_alarm(run):
    wrong = configuration(phasors=(PhasorChannel("U"), *CHANNELS[1:]))
    snapshots, events = run(stream_bytes(wrong, range(5)) + stream_bytes(configuration("BA"), range(5, 9)))
    assert [snapshot.time_ns for snapshot in snapshots] == [stamp(i) for i in range(9)]
    np.testing.assert_allclose(snapshots[-1].phasors[1], AMPERES, rtol=1e-6)
    assert alarms(events, active=False).count("channel_missing") == 2
