"""Files through `analyze` and `export`."""

import csv
import io
import random
import tracemalloc

import pytest
from click.testing import CliRunner

from gridwire import c37118, capture
from gridwire.c37118 import AnalogChannel, Command, DigitalWord, FrameType, Layout
from support.pmu import START_NS, alarms, configuration, data_frames, make_setup, stamp, stream_bytes
from wabp.cli.export import command as export_command
from wabp.errors import InputError
from wabp.recordings.analysis import analyze

CONFIG = configuration()
PMU, PDC = ("127.0.0.1", 9999), ("127.0.0.2", 50000)


def write_pcap(path, frames):
    with path.open("wb") as file:
        writer = capture.PcapWriter(file)
        for frame in frames:
            writer.write(START_NS, frame)
    return path


def run(folder, *paths):
    snapshots = []
    events = list(analyze(make_setup(folder), paths, on_snapshot=snapshots.append))
    return [round((s.time_ns - START_NS) * 60e-9) for s in snapshots if not s.status.any()], events


def export(path, *options):
    result = CliRunner().invoke(export_command, [str(path), *options], catch_exceptions=False)
    return list(csv.reader(io.StringIO(result.stdout)))


def test_tcp_on_any_port_with_a_missed_segment_among_other_traffic(tmp_path):
    data = stream_bytes(CONFIG, range(40))
    segments = [capture.tcp_packet(PMU, PDC, at, data[at : at + 100]) for at in range(0, len(data), 100)]
    del segments[20]
    noise = [
        capture.udp_packet(PDC, PMU, b"\xaa" * 50),
        capture.tcp_packet(PDC, PMU, 1, c37118.encode_command(1, Command.DATA_ON)),
    ]
    indices, events = run(tmp_path, write_pcap(tmp_path / "x.bin", noise + segments))
    assert (indices, alarms(events)) == ([*range(12), *range(14, 40)], ["frames_lost", "frames_corrupt"])


def test_udp_whose_configuration_comes_late_and_whose_capture_is_cut_off(tmp_path, caplog):
    frames = [*data_frames(CONFIG, range(300)), c37118.encode_config(CONFIG), *data_frames(CONFIG, [300, 301])]
    path = write_pcap(tmp_path / "x.pcap", (capture.udp_packet(PMU, PDC, frame) for frame in frames))
    path.write_bytes(path.read_bytes()[:-9])
    assert run(tmp_path, path)[0] == list(range(301))
    assert "cut off after packet 302" in caplog.text


def test_two_senders_with_one_idcode_stay_apart(tmp_path):
    streams = [[c37118.encode_config(c), *data_frames(c, range(5))] for c in map(configuration, "AB")]
    packets = (
        capture.udp_packet((f"127.0.0.{n}", 1), PDC, f)
        for pair in zip(*streams, strict=True)
        for n, f in enumerate(pair, 3)
    )
    assert run(tmp_path, write_pcap(tmp_path / "x.pcap", packets))[0] == list(range(5))


def test_files_are_merged_by_time_past_a_wild_stamp(tmp_path):
    (tmp_path / "a").write_bytes(
        b"a torn start" + stream_bytes(configuration("A"), [*range(9), 10**10, *range(10, 99)])
    )
    (tmp_path / "b").write_bytes(stream_bytes(configuration("B"), range(99)))
    indices, events = run(tmp_path, tmp_path / "a", tmp_path / "b")
    assert indices == [*range(9), *range(10, 99)]
    assert "wild_stamp" in alarms(events)


def test_one_stream_in_several_files_in_any_order(tmp_path):
    for first in (0, 50, 1000):
        (tmp_path / str(first)).write_bytes(stream_bytes(CONFIG, range(first, first + 50)))
    indices, events = run(tmp_path, *(tmp_path / name for name in ("1000", "50", "0")))
    assert (indices, alarms(events)) == ([*range(100), *range(1000, 1050)], ["data_gap"])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (random.Random(0).randbytes(200_000), "holds none of"),
        (b"".join(data_frames(CONFIG, range(3))), "without a CFG-2 or CFG-3"),
        (c37118.encode_config(CONFIG, kind=FrameType.CFG1) + data_frames(CONFIG, [0])[0], "without a CFG-2 or CFG-3"),
        (c37118.encode_frame(FrameType.CFG2, 4, b"\0\0\0\1\0\1"), "IDCODE 4: the configuration frame is shorter"),
        (b"".join(c37118.encode_header(code, "") for code in range(2000)), "limit of 1,024"),
    ],
    ids=range(6),
)
def test_a_bad_file_is_named_with_its_cause(tmp_path, content, cause):
    (tmp_path / "bad.c37").write_bytes(content)
    with pytest.raises(InputError, match=rf"bad\.c37: .*{cause}"):
        run(tmp_path, tmp_path / "bad.c37")


def test_memory_is_flat_on_a_recording_ten_times_longer(tmp_path):
    setup, second, peaks = make_setup(tmp_path), data_frames(configuration("ABCDEFGHIJ"), range(60)), []
    for seconds in (5, 5, 50):  # the first run imports modules
        frames = (c37118.shift_frame(frame, shift) for shift in range(seconds) for frame in second)
        (tmp_path / "x").write_bytes(stream_bytes(configuration("ABCDEFGHIJ"), []) + b"".join(frames))
        tracemalloc.start()
        assert not list(analyze(setup, [tmp_path / "x"]))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1]


def test_export_gives_values_absence_and_validity(tmp_path):
    config = configuration("A")
    frames = [
        Layout(config).encode(stamp(i), [1000j, float("nan"), 1, 1, 1, 1], stat=stat)
        for i, stat in ((1, 0), (2, 0x2000))
    ]
    (tmp_path / "x").write_bytes(b"".join([c37118.encode_config(config), *frames]))
    rows = export(tmp_path / "x")
    assert (len(rows), rows[0]) == (13, ["time", "device", "channel", "value", "angle_deg", "valid"])
    assert rows[1] == ["2026-01-01T00:00:00.016667Z", "A", "VA", "1000", "90.0000", "1"]
    assert (rows[2][2:], rows[7][2:]) == (["VB", "", "", "0"], ["VA", "1000", "90.0000", "0"])


def test_export_of_everything_with_names_that_stay_text(tmp_path):
    word = DigitalWord(("", "CB", *[""] * 14))
    config = configuration(['=1+2,"x"\x1b'], analogs=(AnalogChannel("MW"),), digitals=(word,))
    (tmp_path / "x").write_bytes(stream_bytes(config, [0], analogs=-2.5, digitals=2, frequency_hz=59.5))
    rows = export(tmp_path / "x", "--all")
    assert {row[1] for row in rows[1:]} == {'\'=1+2,"x"\\x1b'}
    assert [row[2:4] for row in rows[7:]] == [["FREQ", "59.5"], ["DFREQ", "0"], ["MW", "-2.5"], ["CB", "1"]]
