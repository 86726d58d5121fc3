"""Runs the `measure` of each module here in a process of its own, and prints the rows as one Markdown table."""

import json
import os
import platform
import subprocess
import sys
import time
from pathlib import Path

FOLDER = Path(__file__).parent
NAMES = sorted(path.stem for path in FOLDER.glob("[!_]*.py"))


def _rows(name: str) -> list[list[str | bool]]:
    code = f"import json, {name}; print(json.dumps([[*row[:3], bool(row[3])] for row in {name}.measure()]))"
    done = subprocess.run([sys.executable, "-c", code], cwd=FOLDER, stdout=subprocess.PIPE, text=True)
    if done.returncode:
        return [[f"benchmarks/{name}.py", "it failed", "", False]]
    return json.loads(done.stdout.splitlines()[-1])


def _machine() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    model = next(
        (line.partition(":")[2].strip() for line in lines if line.startswith("model name")), platform.machine()
    )
    return f"{model}, {os.cpu_count()} cores, {platform.system()}, Python {platform.python_version()}"


def main(names: list[str]) -> int:
    if unknown := [name for name in names if name not in NAMES]:
        sys.exit(f"no benchmark '{unknown[0]}'; there are {', '.join(NAMES)}")
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the command sets it
    started_s, all_met = time.monotonic(), True
    print("| Work | Result | Goal | Met |\n|---|---|---|---|", flush=True)
    for name in names or NAMES:
        for work, result, goal, met in _rows(name):
            print(f"| {work} | {result} | {goal} | {'**no**' if not met else 'yes' if goal else ''} |", flush=True)
            all_met &= bool(met)
    print(f"\nMeasured in {time.monotonic() - started_s:.0f} s on {_machine()}.")
    return 0 if all_met else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
