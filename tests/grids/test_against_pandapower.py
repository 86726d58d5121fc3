"""The importers, judged by pandapower's own matrix and power flow. powerio writes the RAW files."""

from pathlib import Path

import numpy as np
import pandapower as pp
import pandapower.networks
import powerio
import pytest

from support.admittance import admittance_pu, voltages_pu
from wabp.grid.files import load_grid

CASE39 = Path(__file__).parents[2] / "docs" / "case39.m"
pytestmark = pytest.mark.filterwarnings("ignore")


def solved(net):
    pp.runpp(net, numba=False, calculate_voltage_angles=True, trafo_model="pi", init="dc")
    return net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree))


@pytest.fixture(scope="module")
def case39():
    net = pandapower.networks.case39()
    return net, solved(net)


@pytest.mark.parametrize("form", ["matpower", "pandapower", "psse", "psse34", "psse35"])
def test_the_39_bus_case_has_pandapowers_matrix_and_voltages(case39, form, tmp_path):
    net, volts = case39
    path = {"matpower": CASE39, "pandapower": tmp_path / "net.json"}.get(form, tmp_path / "case.raw")
    if form == "pandapower":
        pp.to_json(net, str(path))
    elif form != "matpower":
        powerio.emit(powerio.parse(str(CASE39)), form, str(path))
    grid = load_grid(path)
    assert (len(grid.lines), len(grid.transformers), len(grid.sources)) == (34, 12, 10)
    expected = net._ppc["internal"]["Ybus"].toarray() * net.sn_mva / 100
    np.testing.assert_allclose(admittance_pu(grid), expected, rtol=5e-5)
    np.testing.assert_allclose(list(voltages_pu(grid).values()), volts, atol=2e-4)


@pytest.fixture(scope="module")
def substation(tmp_path_factory):
    net = pp.create_empty_network(f_hz=50)
    kv = {"A": 220, "B": 220, "B2": 220, "M": 110, "T": 20, "G": 21, "C": 220, "off": 220, "S": 220}
    bus = {name: pp.create_bus(net, kv[name], name=name, in_service=name != "off") for name in kv}
    pp.create_ext_grid(net, bus["A"], 1.02, s_sc_max_mva=4840, rx_max=0, x0x_max=2, r0x0_max=0.1, name="grid")
    pp.create_gen(net, bus["G"], 80, 1.01, sn_mva=147, vn_kv=21, xdss_pu=0.2, rdss_ohm=0.01, name="unit")
    zero = {"r0_ohm_per_km": 0.2, "x0_ohm_per_km": 1.0, "c0_nf_per_km": 6}
    for name, near, far, keys in [
        ("double", "A", "B", zero | {"parallel": 2}),
        ("plain", "B2", "C", {}),
        ("opened", "A", "C", {"in_service": True}),
        ("dead", "C", "off", {"in_service": False}),
    ]:
        pp.create_line_from_parameters(net, bus[near], bus[far], 20, 0.03, 0.3, 11, 1, name=name, **keys)
    pp.create_switch(net, bus["B"], bus["B2"], "b")
    pp.create_switch(net, bus["A"], bus["S"], "b", closed=False)
    for end in "AC":
        pp.create_switch(net, bus[end], 2, "l", closed=False)
    pp.create_impedance(net, bus["C"], bus["S"], 0, -0.02, 100, name="capacitor")
    tap = {"tap_neutral": 0, "tap_pos": 2, "tap_step_percent": 1.5, "tap_changer_type": "Ratio"}
    pp.create_transformer_from_parameters(
        net, bus["C"], bus["G"], 150, 225, 21, 0.3, 12, 60, 0.1, 150, "lv", vector_group="YNd", name="step-up", **tap
    )
    pp.create_transformer3w_from_parameters(  # the middle winding's share is negative
        *(net, bus["B"], bus["M"], bus["T"], 220, 115, 20, 100, 100, 30, 10, 6, 11, 0.3, 0.2, 0.2, 0, 0),
        **({"shift_lv_degree": 330, "tap_side": "mv", "name": "auto"} | tap),
    )
    for name, mw in (("M", 70), ("T", 10), ("S", 40)):
        pp.create_load(net, bus[name], mw, mw / 4, scaling=0.9)
    pp.create_sgen(net, bus["M"], 15, 2, name="wind")
    pp.create_shunt(net, bus["T"], -5, vn_kv=21, step=2, max_step=2)
    pp.create_storage(net, bus["T"], 0, 1)
    path = tmp_path_factory.mktemp("net") / "net.json"
    pp.to_json(net, str(path))
    return load_grid(path), dict(zip(kv, solved(net), strict=True))


def test_taps_shifts_switches_and_three_windings_give_pandapowers_voltages(substation):
    grid, expected = substation
    volts = voltages_pu(grid)
    for name in ("A", "B", "M", "T", "G", "C", "S"):
        assert volts[name] == pytest.approx(expected[name], abs=1e-4), name


def test_what_the_net_gives_is_kept_and_the_rest_is_named(substation):
    grid, _ = substation
    double, plain = grid.line["double_2"], grid.line["plain"]
    assert (double.length_km, double.x0_ohm_per_km, double.zero_sequence_uncertainty_percent) == (20, 1.0, None)
    assert (plain.from_bus, plain.zero_sequence_uncertainty_percent) == ("B", 30)
    assert not grid.line["opened"].in_service
    assert grid.branch["step-up"].vector_group == "YNd5"
    assert grid.branch["auto_T"].vector_group == "YNd11"
    sources = {source.id: source for source in grid.sources}
    assert (sources["grid"].x_ohm, sources["grid"].x0_ohm, sources["grid"].uncertainty_percent) == (11, 22, None)
    assert sources["unit"].x_ohm == pytest.approx(0.6)
    listed = "\n".join(grid.assumptions)
    for words in ("B2 into B", "connected to them: off", "star bus: auto", "storage is left out", "size: wind"):
        assert words in listed
