"""The commands as processes."""

import contextlib
import io
import json
import os
import resource
import signal
import socket
import struct
import subprocess
import threading

import pytest
from rich.console import Console

from gridwire import c37118
from support.pmu import START_NS, configuration, data_frames, stream_bytes, write_config
from support.system import WABP, free_port, run_wabp
from wabp.cli.table import EventTable
from wabp.events import EVENT_ADAPTER, Alarm, Breaker, Cleared, LineCandidate, Location, Pickup, Trip

CONFIG = configuration()


def cap_memory():
    resource.setrlimit(resource.RLIMIT_DATA, (2**29, 2**29))


@contextlib.contextmanager
def process(*arguments):
    command = [*WABP, *map(str, arguments)]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, preexec_fn=cap_memory) as child:
        try:
            yield child
        finally:
            child.kill()


def log_until(service, condition):
    for line in service.stderr:
        if condition(entry := json.loads(line)):
            return entry
    pytest.fail("the service ended")


def alarm(reason):
    return lambda entry: entry.get("event", {}).get("reason") == reason


def test_serve_reads_replay_logs_json_and_stops_cleanly(tmp_path):
    address = f"127.0.0.1:{free_port()}"
    config = write_config(tmp_path, inputs=[{"protocol": "c37.118", "connect": f"tcp://{address}", "timeout_s": 100}])
    (tmp_path / "x.c37").write_bytes(stream_bytes(CONFIG, [*range(9), *range(10, 20)]))
    with process("serve", config, "--log-format", "json") as service:
        assert "refused" in log_until(service, alarm("input_lost"))["message"]
        played = run_wabp("replay", tmp_path / "x.c37", "--bind", address, "--now")
        assert (played.returncode, played.stderr.splitlines()[-1]) == (0, "Played 19 frames.")
        assert log_until(service, alarm("frames_lost"))["level"] == "warning"
        service.send_signal(signal.SIGTERM)
        log_until(service, lambda entry: entry["message"] == "stopped")
        assert service.wait() == 0


def test_a_flood_is_shed_and_counted_under_a_cap_on_memory(tmp_path):
    """As fast as loopback carries it, which is far over ten times the limit, with garbage between the frames."""
    flood = b"".join(data_frames(CONFIG, range(2400))) + b"\xaa\x01\xff\xf0" * 10_000
    with socket.create_server(("127.0.0.1", 0)) as server:
        inputs = [
            {
                "protocol": "c37.118",
                "connect": f"tcp://127.0.0.1:{server.getsockname()[1]}",
                "max_frames_per_second": 240,
            }
        ]
        with process("serve", write_config(tmp_path, inputs=inputs), "--log-format", "json") as service:

            def send():
                with server.accept()[0] as peer, contextlib.suppress(OSError):
                    peer.sendall(c37118.encode_config(CONFIG))
                    while True:
                        peer.sendall(flood)

            threading.Thread(target=send, daemon=True).start()
            assert "240 frames" in log_until(service, alarm("input_overload"))["message"]
            service.terminate()
            assert service.wait() == 0


def test_files_past_the_limits_are_refused_under_a_cap_on_memory(tmp_path):
    section = struct.pack("<4sIIHHqI", b"\n\r\r\n", 28, 0x1A2B3C4D, 1, 0, -1, 28)
    endless = [c37118.encode_frame(c37118.FrameType.CFG3, 1, n.to_bytes(2) + bytes(65000)) for n in range(1, 99)]
    for head, cause in (
        (section + struct.pack("<II", 6, 2**32 - 4), "impossible length"),
        (b"".join(endless), "limit of 4 MiB"),
    ):
        (tmp_path / "big").write_bytes(head)
        os.truncate(tmp_path / "big", 2**33)  # sparse
        result = run_wabp("export", tmp_path / "big", preexec_fn=cap_memory)
        assert (result.returncode, result.stdout, len(result.stderr.splitlines())) == (2, "", 1)
        assert cause in result.stderr


def test_analyze_keeps_warnings_out_of_its_json(tmp_path):
    (tmp_path / "x.c37").write_bytes(stream_bytes(CONFIG, range(9))[:-5])
    result = run_wabp("analyze", write_config(tmp_path), tmp_path / "x.c37", "--json")
    assert [EVENT_ADAPTER.validate_json(line).reason for line in result.stdout.splitlines()] == ["frames_corrupt"]
    assert (result.returncode, result.stderr.startswith("wabp: warning:")) == (0, True)


def test_serve_without_inputs_says_so(tmp_path):
    result = run_wabp("serve", write_config(tmp_path))
    assert (result.returncode, result.stderr) == (2, f"wabp: {tmp_path}/config.yaml: it has no `inputs` to serve\n")


def test_the_table_sums_up_each_fault_and_keeps_names_as_text():
    output, about = io.StringIO(), {"fault_id": "f", "line": "[red]L"}
    table = EventTable(Console(file=output))
    found = {"distance_km": 5.0, "interval": (0.4, 0.6), "fault_type": "AG", "resistance_ohm": 2.0, "method": "m"}
    found["candidates"] = [LineCandidate(line="L", distance=0.5, probability=1)]
    for event in [
        *(Pickup.at(START_NS, fault_id="f", device=name, bus="1", phases="AG", directions={}) for name in "AB"),
        *(Location.at(START_NS, distance=distance, **about, **found) for distance in (0.45, 0.5)),
        Trip.at(START_NS, stage=1, breakers=[Breaker(bus="1", branch="L")], **about),
        Cleared.at(START_NS, duration_ms=230, **about),
        Alarm.at(START_NS, reason="r", active=True, message="\x1b[2J"),
    ]:
        table.add(event)
    table.close(60)
    lines = output.getvalue().splitlines()
    assert lines[1] == "2026-01-01 00:00:00.000      1  pickup    A (AG), B (AG)"
    assert lines[6].endswith(r"alarm     r: \x1b[2J")
    assert lines[-2:] == [
        "Fault 1, 2026-01-01 00:00:00.000: [red]L at 5.00 km, 50.0% (40.0% to 60.0%), AG, 2.0 ohm, by m; "
        "tripped at stage 1; cleared after 230 ms",
        "1 fault located in 60 instants of phasors; 1 trip; 1 alarm.",
    ]
