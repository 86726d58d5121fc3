"""A cluster of one ingest node, one worker, one gateway and three NATS servers, on the same 1,000 PMUs."""

import os
import shutil
import tempfile
from pathlib import Path

from _live import WABP, Rig, Row, free_port

FAULTS, QUIET_S = 10, 8


def _start_servers(rig: Rig, program: str) -> list[str]:
    ports, routes = [free_port() for _ in range(3)], [f"nats://127.0.0.1:{free_port()}" for _ in range(3)]
    for number, (port, route) in enumerate(zip(ports, routes, strict=True)):
        name = f"nats{number}"
        joining = "--cluster_name", "benchmark", "--cluster", route, "--routes", ",".join(routes)
        rig.start(name, program, "-a", "127.0.0.1", "-p", port, "-n", name, "-js", "-sd", rig.folder / name, *joining)
    return [f"nats://127.0.0.1:{port}" for port in ports]


def measure() -> list[Row]:
    if not (program := shutil.which("nats-server", path=os.environ["PATH"] + os.pathsep + "/usr/sbin")):
        return [("Cluster", "not measured: it needs nats-server", "", True)]
    with tempfile.TemporaryDirectory() as name, Rig(Path(name), FAULTS) as rig:
        config = rig.write_config(cluster={"servers": _start_servers(rig, program)})
        nodes = "ingest", "worker", "gateway"
        for role in nodes:
            rig.start(role, *WABP, "cluster", role, config)
        rig.accept()
        rig.play_until_protected()
        cpu, lost = rig.play([rig.quiet] * QUIET_S).cpu_shares, rig.lost_frames()
        faulted = rig.play(rig.faulted)
        lost = rig.lost_frames() - lost
        costs = "; ".join(f"{name} {cpu[name]:.0%} and {rig.peak_mb(name):.0f} MB" for name in (*nodes, "nats0"))
    return [
        ("Cluster on 1,000 PMUs: CPU and memory", costs.replace("nats0", "one of three servers"), "", True),
        (
            "The same: last byte in to trip out, with all on one machine",
            f"{faulted.delays}; {faulted.trips}; {lost} frames dropped",
            "no wrong trip, none dropped",
            not (lost or faulted.wrong),
        ),
    ]


if __name__ == "__main__":
    print(*measure(), sep="\n")
