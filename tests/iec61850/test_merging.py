"""Merging units' frames to readings and alarms."""

import struct

import numpy as np
import pytest

from support.process_bus import AMPS, ANGLES, SECOND, START_NS, VOLTS, light_edition, metering_of, stream
from wabp.errors import InputError
from wabp.measure.merging import MergingUnits
from wabp.measure.snapshot import Notice, Reading, Status

TRUE = np.array([VOLTS * np.exp(1j * ANGLES), AMPS * np.exp(1j * (ANGLES - 0.5))])


def convert(metering, frames, batch=80, live=False):
    units, items = MergingUnits(metering, "bus"), []
    for at in range(0, len(frames), batch):
        arrivals, contents = zip(*frames[at : at + batch], strict=True)
        units.receiver.add(arrivals, contents)
        items += units.take(arrivals[-1] if live else None)
    items += units.finish()
    alarms = [item for item in items if isinstance(item, Notice)]
    return [item for item in items if isinstance(item, Reading)], alarms


def reasons(alarms):
    return [(alarm.reason, alarm.active) for alarm in alarms]


def seconds(readings, status=Status.GOOD):
    return np.array([(each.time_ns - START_NS) / SECOND for each in readings if each.status[0] == status])


@pytest.mark.parametrize(
    ("hertz", "rate", "per_frame"),
    [(50, 4000, 1), (60, 4800, 1), (50, 12800, 8), (60, 15360, 8), (50, 4800, 2), (60, 14400, 6)],
)
def test_phasors_are_in_primary_units_on_the_pmus_grid(tmp_path, hertz, rate, per_frame):
    readings, alarms = convert(metering_of(tmp_path, hertz), stream(0.9, 0.2, rate, per_frame, hertz))
    assert seconds(readings) == pytest.approx(0.9 + np.arange(1, hertz // 5 - 1) / hertz, abs=1e-9)
    assert np.abs(np.array([each.phasors for each in readings]) / TRUE - 1).max() < 1e-5
    assert (readings[0].feed.rate_hz, readings[0].feed.window_ns[0], alarms) == (hertz, round(2e9 / hertz), [])


def test_a_phasor_comes_out_with_the_frame_that_completes_it(tmp_path):
    units, waits_s = MergingUnits(metering_of(tmp_path), "bus"), []
    for arrival, frame in stream():
        units.receiver.add([arrival], [frame])
        waits_s += [(arrival - reading.time_ns) / SECOND for reading in units.take(arrival)]
    assert waits_s[-8:] == pytest.approx([1 / 60 + 0.002] * 8, abs=1e-6)


def test_sums_polarity_offset_and_reporting_rate(tmp_path):
    currents = {"L": [["IA", "IN"], "IB", "IC"]}
    keys = {"currents": currents, "reversed_currents": ["L"], "clock_offset_s": -3600, "sv": {"reporting_hz": 30}}

    def with_neutral(time_s):
        data = light_edition(time_s)
        return {"data": data[:24] + data[:8] + data[32:]}

    readings, _ = convert(metering_of(tmp_path, **keys), stream(change=with_neutral))
    assert seconds(readings) == pytest.approx(3600 + np.arange(28, 36) / 30)
    assert readings[0].phasors[1] == pytest.approx(-TRUE[1] * [2, 1, 1], rel=1e-5)


def test_a_channel_list_with_its_own_scale(tmp_path):
    channels = ["U3", "U2", "U1", "spare", "I3", "I2", "I1"]
    keys = {"voltage": ["U1", "U2", "U3"], "currents": {"L": ["I1", "I2", "I3"]}}
    metering = metering_of(tmp_path, sv={"channels": channels, "scales": {"I2": 0.01}}, **keys)

    def backwards(time_s):
        return {"data": np.frombuffer(light_edition(time_s), "V8")[6::-1].tobytes()}

    readings, _ = convert(metering, stream(change=backwards))
    assert readings[0].phasors == pytest.approx(TRUE * [[1, 1, 1], [1, 10, 1]], rel=1e-5)


@pytest.mark.parametrize(
    ("synch", "local_clock", "status"),
    [
        (0, True, Status.UNSYNCHRONISED),
        (1, False, Status.UNSYNCHRONISED),
        (1, True, Status.GOOD),
        (77, True, Status.GOOD),
    ],
)
def test_only_a_global_clock_is_believed_unless_the_config_says(tmp_path, synch, local_clock, status):
    readings, alarms = convert(metering_of(tmp_path, sv={"local_clock": local_clock}), stream(synch=synch))
    assert len(seconds(readings, status)) == len(readings) == 16
    assert np.isnan(readings[0].phasors).all() == (status != Status.GOOD)
    assert reasons(alarms) == [("sv_clock", True)] * (status != Status.GOOD)


@pytest.mark.parametrize(("batch", "live"), [(7, True), (80, False), (4096, False)])
def test_a_lapse_of_the_clock_spoils_the_windows_that_hold_it(tmp_path, batch, live):
    frames = stream(0, 0.9, change=lambda t: {"synch": 0} if 0.21 < t < 0.22 else {})
    readings, alarms = convert(metering_of(tmp_path), frames, batch, live)
    assert seconds(readings, Status.UNSYNCHRONISED) == pytest.approx(np.arange(12, 15) / 60)
    assert reasons(alarms) == [("sv_clock", True), ("sv_clock", False)]


@pytest.mark.parametrize("quality", [1, 2, 3, 0x800])
def test_bad_quality_costs_its_channels(tmp_path, quality):
    def marked(qualities):
        return stream(change=lambda t: {"data": light_edition(t, qualities=qualities)})

    readings, alarms = convert(metering_of(tmp_path), marked([0, quality, 0, quality, 0, 0, 0, 0]))
    assert np.isnan(readings[0].phasors).tolist() == [[0, 0, 0], [0, 1, 0]]
    assert reasons(alarms) == [("sv_quality", True)]
    readings, _ = convert(metering_of(tmp_path), marked([quality] * 8))
    assert len(seconds(readings, Status.FLAGGED)) == 16
    readings, _ = convert(metering_of(tmp_path, accept_test=True), marked([quality] * 8))
    assert len(seconds(readings)) == 16 * (quality == 0x800)


def test_short_losses_are_bridged_and_long_ones_leave_a_gap(tmp_path):
    frames = stream()
    readings, _ = convert(metering_of(tmp_path), frames[:600] + frames[603:1000] + frames[1020:])
    assert len(readings) == 14
    assert np.abs(np.array([each.phasors for each in readings]) / TRUE - 1).max() < 1e-3


@pytest.mark.parametrize("accept_test", [False, True])
def test_a_simulated_stream_beside_the_real_one(tmp_path, accept_test):
    simulated = stream(data=bytes(64), link={"unit": 2, "simulated": True})
    readings, alarms = convert(metering_of(tmp_path, accept_test=accept_test), sorted(stream() + simulated))
    assert abs(readings[-1].phasors[0, 0]) == pytest.approx(0 if accept_test else VOLTS, rel=1e-5)
    assert (len(readings), alarms) == (16, [])


def test_a_simulated_stream_alone_is_refused(tmp_path):
    readings, (alarm,) = convert(metering_of(tmp_path), stream(link={"simulated": True}))
    assert (readings, alarm.reason, alarm.device, alarm.input) == ([], "sv_simulated", "MU", "bus")


def test_two_senders_of_one_sv_id_are_refused_until_one_is_chosen(tmp_path):
    frames = sorted(stream(data=bytes(64)) + stream(link={"unit": 2}))
    readings, alarms = convert(metering_of(tmp_path), frames)
    assert (readings, reasons(alarms)) == ([], [("sv_ambiguous", True)])
    readings, alarms = convert(metering_of(tmp_path, sv={"source_mac": "02-00-00-00-00-02"}), frames)
    assert (readings[0].phasors, alarms) == (pytest.approx(TRUE, rel=1e-5), [])


def test_one_frame_with_a_corrupt_address_is_no_rival(tmp_path):
    frames = stream()
    frames[800] = stream(link={"unit": 9})[800]
    readings, alarms = convert(metering_of(tmp_path), frames)
    assert (len(readings), alarms) == (16, [])


def test_a_replaced_unit_is_taken_up(tmp_path):
    readings, alarms = convert(metering_of(tmp_path), stream(0) + stream(5, link={"unit": 2}))
    assert (len(readings), alarms) == (32, [])


@pytest.mark.parametrize(
    ("device_keys", "stream_keys", "cause"),
    [
        ({}, {"data": bytes(48)}, "48 bytes, not 64"),
        ({"sv": {"conf_rev": 2}}, {}, "confRev is 1, not 2"),
        ({"voltage": ["Va", "VB", "VC"]}, {}, "did you mean 'VA'"),
        ({"voltage": "V1"}, {}, "all three phases"),
        ({}, {"rate": 100, "seconds": 1.5}, "too few"),
    ],
)
def test_a_stream_that_is_not_as_described_gives_only_an_alarm(tmp_path, device_keys, stream_keys, cause):
    readings, (alarm,) = convert(metering_of(tmp_path, **device_keys), stream(**stream_keys))
    assert (readings, alarm.reason) == ([], "sv_layout")
    assert cause in alarm.message


def test_a_new_conf_rev_stops_the_readings(tmp_path):
    readings, alarms = convert(metering_of(tmp_path), stream(0) + stream(2, conf_rev=struct.pack(">I", 2)))
    assert (len(readings), reasons(alarms)) == (16, [("sv_layout", True)])


def test_a_stream_that_keeps_no_time_raises_an_alarm(tmp_path):
    frames = [(START_NS + (at - START_NS) * 7, frame) for at, frame in stream(0.1)]
    readings, alarms = convert(metering_of(tmp_path), frames)
    assert (readings, reasons(alarms)) == ([], [("sv_untimed", True)])


def test_a_described_unit_is_checked_at_the_start(tmp_path):
    metering = metering_of(tmp_path, sv={}, voltage=["IA", "IB", "IC"], currents={})
    with pytest.raises(InputError, match="MU: channel 'IA' is in A, but is used as V"):
        MergingUnits(metering, "bus")
