"""Records on disk: export, replay, and which device each belongs to."""

import csv
import re
import zipfile

import numpy as np
import pytest

from gridwire import comtrade
from support.records import AMPERES, CHANNELS, VOLTS, Analysis, cfg, dat, line_setup, simulate, write, write_setup
from support.system import run_wabp
from wabp.errors import InputError
from wabp.measure.metering import Metering
from wabp.recordings.comtrade_files import deskewed, read_records, waveforms_of
from wabp.recordings.export import csv_text
from wabp.recordings.recognise import open_recordings


def save(folder, header=None, rows=None, names=("r.cfg", "r.dat")):
    (folder / names[0]).write_text(header or cfg())
    (folder / names[1]).write_bytes(rows or dat())
    return folder / names[0]


def exported(*paths):
    stretches = (rows for kind in open_recordings(paths) for rows in kind.rows() if not rows.auxiliary)
    return list(csv.DictReader("".join(csv_text(stretches)).splitlines()))


@pytest.mark.parametrize("names", [("r.cfg", "r.dat"), ("R.CFG", "R.DAT"), ("r.CFG", "r.dat"), ("r.txt", "r.Dat")])
def test_export_is_in_utc_and_primary_values_whatever_the_suffixes(names, tmp_path):
    rows = exported(save(tmp_path, cfg("North,r,2013", tail=("1", "-3,-3", "0,0")), names=names))
    assert [float(row["value"]) for row in rows] == np.ravel([VOLTS, AMPERES], "F").tolist()
    assert list(rows[2].values()) == ["2021-03-02T07:05:06.001007Z", "North", "VA", "3000", "", "1"]


def test_a_pattern_that_names_every_file_of_a_record_gives_it_once(tmp_path):
    save(tmp_path)
    (tmp_path / "r.hdr").write_text("Notes")
    assert len(exported(*tmp_path.iterdir())) == len(exported(tmp_path / "r.dat")) == 8


def test_missing_samples_are_empty_and_a_cut_is_reported(tmp_path, caplog):
    rows = exported(save(tmp_path, rows=dat(stored=[(99_999, 4), (2, 4)])))
    assert [(row["value"], row["valid"]) for row in rows] == [("", "0"), ("120", "1"), ("2000", "1"), ("120", "1")]
    assert "holds 2 of the 4 samples" in caplog.text


def test_skew_moves_exported_times_and_is_taken_out_for_analysis(tmp_path):
    header = cfg(channels=[CHANNELS[0].replace("1,0,-32767", "1,250,-32767"), CHANNELS[1]])
    path = save(tmp_path, header, dat(stored=[(0, 0), (8, 0), (16, 0), (24, 0)]))
    assert {row["time"][-8:] for row in exported(path) if row["value"] == "1000"} == {".000257Z"}
    assert deskewed(next(read_records(path)).record, 0) == pytest.approx([0, 4000, 8000, 12_000], abs=1e-6)


def test_an_undated_record_is_exported_but_not_analysed(tmp_path):
    path = save(tmp_path, cfg("A,r,1999", start="32/00/0,10:27:36.2"))
    assert exported(path)[2]["time"] == "0.001000000"
    with pytest.raises(InputError, match=r"r\.cfg: it cannot be placed in time, since it is dated '32/00/0"):
        Analysis(line_setup(), [path])


@pytest.mark.parametrize(
    ("kept", "cause"), [("r.cfg", "there is no r.dat beside"), ("r.dat", "there is no r.cfg beside")]
)
def test_half_a_pair_is_refused(kept, cause, tmp_path):
    save(tmp_path)
    next(path for path in tmp_path.iterdir() if path.name != kept).unlink()
    with pytest.raises(InputError, match=cause):
        exported(tmp_path / kept)


def test_a_file_beyond_the_limit_is_not_read(tmp_path):
    path = save(tmp_path)
    with path.with_suffix(".dat").open("r+b") as file:
        file.truncate(comtrade.MAX_DATA_BYTES + 1)
    with pytest.raises(InputError, match="larger than the limit of 256 MB"):
        exported(path)


def test_records_that_are_too_long_together_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("wabp.recordings.comtrade.MAX_ANALYSED_SAMPLES", 20_000)
    with pytest.raises(InputError, match=r"B\.cfg: the records hold over 20,000 samples"):
        Analysis(line_setup(), write(line_setup(), simulate(line_setup()).waveforms(960), tmp_path))


@pytest.mark.parametrize(
    ("device", "cause"),
    [
        ({"name": "West"}, "belongs to no device: its station is 'A'"),
        ({"voltage": ["VA", "VB", "Vc "]}, "no channel 'Vc' for A voltage; did you mean 'VC'"),
        ({"voltage": ["IA", "IB", "IC"]}, "channel 'IA' is in A, but the config has it as A voltage"),
    ],
)
def test_a_config_that_does_not_fit_is_explained(device, cause, tmp_path):
    paths = write(line_setup(), simulate(line_setup()).waveforms(960)[:1], tmp_path)
    with pytest.raises(InputError, match=cause):
        Analysis(line_setup(a=device), paths)


def test_sums_signs_file_patterns_and_clock_offsets_survive_a_round_trip(tmp_path):
    currents = {"AB": [["IAW", "IAX"], ["IBW", "IBX"], ["ICW", "ICX"]]}
    keys = {"currents": currents, "reversed_currents": ["AB"], "clock_offset_s": -10800, "files": "east/rec-*"}
    setup = line_setup(b=keys | {"breakers": {"AB": "52A"}})
    made = simulate(setup).waveform(1, 960)
    (path,) = write(setup, [made], tmp_path)
    (read,) = waveforms_of(next(read_records(path)), Metering(setup))
    assert path.parent.name == "east"
    np.testing.assert_array_equal(read.times_ns, made.times_ns)
    np.testing.assert_array_equal(read.closed, made.closed)
    np.testing.assert_allclose(read.samples, made.samples, atol=0.01)


@pytest.mark.parametrize(("quality", "vouched", "trips"), [("0", False, 1), (None, False, 0), (None, True, 1)])
def test_replay_is_a_pdc_stream_that_says_whether_the_clocks_were_locked(quality, vouched, trips, tmp_path):
    setup = line_setup()
    paths = write(setup, simulate(setup, outcome="relay-failure").waveforms(1920), tmp_path, quality)
    (stream,) = open_recordings(paths)[0].pmu_streams(vouched)
    (tmp_path / "sent.c37").write_bytes(b"".join(stream()))
    assert len(Analysis(setup, [tmp_path / "sent.c37"]).of("trip")) == trips


def test_replay_tells_namesakes_apart_by_their_files(tmp_path):
    setup = line_setup()
    paths = write(setup, simulate(setup).waveforms(960), tmp_path)
    for path in paths:
        path.write_bytes(b"Main Protection" + path.read_bytes()[1:])
    (tmp_path / "sent.c37").write_bytes(b"".join(open_recordings(paths)[0].pmu_streams()[0]()))
    assert {row["device"] for row in exported(tmp_path / "sent.c37")} == {"A", "B"}


def test_simulate_zip_and_analyze_from_the_command_line(tmp_path):
    config, folder = write_setup(tmp_path), tmp_path / "records"
    made = run_wabp("simulate", config, "--format", "comtrade", "-o", folder, "--line", "AB", "--distance", 0.25)
    assert made.returncode == 0, made.stderr
    with zipfile.ZipFile(tmp_path / "both.ZIC", "w") as archive:
        for path in folder.glob("[AB].*"):
            archive.write(path, path.name)
    result = run_wabp("analyze", config, tmp_path / "both.ZIC")
    assert (result.returncode, result.stderr) == (0, "")
    assert re.search(r"^Fault 1, .*AB at (29\.9|30\.0)\d km.*by waveforms, two-ended; cleared", result.stdout, re.M)
