"""A true transient, with its own offset and ringing, from a circuit solver that shares nothing with wabp."""

import subprocess

import numpy as np
import pytest

from support.records import LINE, SOURCE, analysed, line_setup
from support.system import need_tool
from wabp.measure.waveform import Waveform

SECTIONS, FAULT_AT, LENGTH_KM, OMEGA = 10, 3, 120, 2 * np.pi * 60
SETTLED_S, FAULT_S, END_S = 0.15, 0.2095, 0.262


def netlist(output):
    """Pi sections over an earth return, with a fault from phase A to the local earth."""
    km, lines = LENGTH_KM / SECTIONS, ["line"]

    def series(name, first, second, ohm, reactance):
        lines.extend([f"R{name} {first} m{name} {ohm}", f"L{name} m{name} {second} {reactance / OMEGA}"])

    earth = [(LINE[f"{part}0_ohm_per_km"] - LINE[f"{part}_ohm_per_km"]) * km / 3 for part in "rx"]
    for at in range(SECTIONS + 1):
        farads = LINE["c_nf_per_km"] * km * (0.5e-9 if at in (0, SECTIONS) else 1e-9)
        for phase in "abc":
            lines += [f"C{phase}{at} {phase}{at} d{phase}{at} {farads}", f"Rd{phase}{at} d{phase}{at} n{at} 50"]
            if at:
                ends = f"{phase}{at - 1}", f"{phase}{at}"
                series(f"{phase}{at}", *ends, LINE["r_ohm_per_km"] * km, LINE["x_ohm_per_km"] * km)
        if at:
            series(f"n{at}", f"n{at - 1}", f"n{at}", *earth)
    probes = []
    for at, degrees in ((0, 20), (SECTIONS, 0)):
        for number, phase in enumerate("abc"):
            lines.append(f"V{phase}{at} e{phase}{at} n{at} SIN(0 187800 60 0 0 {degrees - 120 * number})")
            series(f"s{phase}{at}", f"e{phase}{at}", f"{phase}{at}", SOURCE["r_ohm"], SOURCE["x_ohm"])
        probes += [f"v({phase}{at},n{at})" for phase in "abc"] + [f"i(Ls{phase}{at})" for phase in "abc"]
    lines += ["Rearth n0 0 0.001", f"Vswitch on 0 PWL(0 0 {FAULT_S} 0 {FAULT_S + 1e-5} 1)"]
    lines += [f"S1 a{FAULT_AT} n{FAULT_AT} on 0 arc", ".model arc SW(VT=0.5 RON=3 ROFF=1e9)"]
    lines += [".control", f"tran 40u {END_S} {SETTLED_S} 40u uic", f"wrdata {output} {' '.join(probes)}", "quit"]
    return "\n".join([*lines, ".endc", ".end", ""])


@pytest.fixture(scope="module")
def waveforms(tmp_path_factory):
    folder = tmp_path_factory.mktemp("spice")
    (folder / "line.cir").write_text(netlist("out.txt"))
    subprocess.run([need_tool("ngspice"), "-b", "line.cir"], cwd=folder, check=True, capture_output=True)
    table, seconds = np.loadtxt(folder / "out.txt"), np.arange(SETTLED_S + 0.001, END_S, 1 / 8000)
    samples = np.array([np.interp(seconds, table[:, 0], column) for column in table.T[1::2]]).reshape(2, 2, 3, -1)
    times_ns = np.rint(seconds * 1e9).astype(np.int64) + 1_700_000_000 * 10**9
    return [Waveform("spice", end, np.array([2 * end, 2 * end + 1]), times_ns, samples[end]) for end in (0, 1)]


@pytest.mark.parametrize(
    ("ends", "shift_ns", "within"), [((0, 1), 0, 0.003), ((0, 1), 7_300_000, 0.003), ((0,), 0, 0.015)]
)
def test_the_distance(waveforms, ends, shift_ns, within, tmp_path):
    setup = line_setup(c0_nf_per_km=LINE["c_nf_per_km"])
    location = analysed(setup, [waveforms[end].shifted(end * shift_ns) for end in ends], tmp_path, "F").location
    assert (location.fault_type, location.distance) == ("AG", pytest.approx(FAULT_AT / SECTIONS, abs=within))
