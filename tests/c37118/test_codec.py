"""Configuration and data frames, against bytes packed by hand and by round trip."""

import struct
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridwire import c37118
from gridwire.c37118 import (
    AnalogChannel,
    Configuration,
    DigitalWord,
    Format,
    FrameType,
    Layout,
    PhasorChannel,
    Station,
    Stream,
)
from gridwire.errors import DecodeError, EncodeError
from support.pmu import START_NS, configuration

WORD = DigitalWord(tuple(f"BIT{bit}" for bit in range(16)))


def framed(kind, body):
    return c37118.decode_frame(c37118.encode_frame(kind, 1, body))


def cfg2_body(format_=0, unit=915527, time_base=10**6, rate=30, fnom=0):
    station = b"S".ljust(16) + struct.pack(">5H", 7, format_, 1, 0, 0) + b"VA".ljust(16, b"\0")
    return struct.pack(">IH", time_base, 1) + station + struct.pack(">IHHh", unit, fnom, 0, rate)


def read(format_, layout, *values, **keys):
    config = c37118.decode_config(framed(FrameType.CFG2, cfg2_body(format_, **keys)))
    return Layout(config).decode(framed(FrameType.DATA, struct.pack(">H" + layout, 0, *values)))


@pytest.mark.parametrize(
    ("format_", "layout", "values", "expected"),
    [
        (0, "hh", (-7318, -12676), 9.15527 * (-7318 - 12676j)),
        (1, "Hh", (60000, -15708), 9.15527 * 60000 * np.exp(-1.5708j)),
        (1, "Hh", (0x8000, 100), 9.15527 * 32768 * np.exp(0.01j)),
        (2, "ff", (-3.5, 2.25), -3.5 + 2.25j),
        (3, "ff", (1000, 0.5), 1000 * np.exp(0.5j)),
    ],
)
def test_phunit_scales_integers_only_and_a_polar_magnitude_is_unsigned(format_, layout, values, expected):
    assert read(format_, layout + "hh", *values, 0, 0).phasors() == pytest.approx([expected], rel=1e-6)


@pytest.mark.parametrize(
    ("format_", "layout", "values"),
    [(0, "HH", (0x8000, 0x8000)), (0, "HH", (0x8000, 0)), (1, "HH", (0x8000, 0x8000)), (3, "ff", (np.nan, np.nan))],
)
def test_absent_values_are_nan(format_, layout, values):
    data = read(format_, layout + "HH", *values, 0x8000, 0x8000)
    assert np.isnan([*data.phasors(), *data.frequency_hz(), *data.rocof_hz_per_s()]).all()


@pytest.mark.filterwarnings("error")
def test_infinities_and_signalling_nans_raise_no_warning():
    data = read(11, "IIII", 0x7F800001, 0x7F800000, 0x7F800001, 0xFF800000)
    assert not np.isfinite([*data.phasors(), *data.frequency_hz(), *data.rocof_hz_per_s()]).any()


@pytest.mark.parametrize(
    ("format_", "layout", "values", "fnom", "expected"),
    [
        (0, "hh", (-25, -150), 0, 59.975),
        (0, "hh", (25, -150), 1, 50.025),
        (8, "ff", (59.9, -1.5), 0, 59.9),
        (8, "ff", (-0.1, -1.5), 1, 49.9),
    ],
)
def test_frequency_is_millihertz_or_hertz_or_a_deviation(format_, layout, values, fnom, expected):
    data = read(format_, "hh" + layout, 0, 0, *values, fnom=fnom)
    assert [*data.frequency_hz(), *data.rocof_hz_per_s()] == pytest.approx([expected, -1.5])


def test_time_base_has_24_bits_and_data_rate_a_sign():
    config = c37118.decode_config(framed(FrameType.CFG2, cfg2_body(time_base=0xAB000000 | 720, rate=-5)))
    assert (config.time_base, config.rate_hz) == (720, 0.2)


@pytest.mark.parametrize(
    "body", [cfg2_body()[:-1], cfg2_body() + b"\0\0", cfg2_body(rate=0), cfg2_body(time_base=2**24), b""]
)
def test_a_malformed_configuration_is_refused(body):
    with pytest.raises(DecodeError):
        c37118.decode_config(framed(FrameType.CFG2, body))


def test_a_data_frame_must_have_its_configurations_size():
    with pytest.raises(DecodeError, match="28 bytes"):
        read(0, "5h", 0, 0, 0, 0, 0)


stations = st.builds(
    lambda format_, phasors, analogs, words: Station(
        "Süd",
        9,
        (PhasorChannel("I", True, 2.0),) * phasors,
        (AnalogChannel("P"),) * analogs,
        (WORD,) * words,
        Format(format_),
    ),
    st.integers(0, 15),
    *[st.integers(0, 3)] * 3,
)


@given(st.lists(stations, min_size=1, max_size=5), st.sampled_from([1, 2]), st.integers(0, 2**32))
def test_any_mixture_of_formats_survives_a_round_trip(stations, version, seed):
    config, rng = Configuration(5, tuple(stations), 50, 2**24 - 1, version), np.random.default_rng(seed)
    for kind in (FrameType.CFG1, FrameType.CFG2):
        assert c37118.decode_config(c37118.decode_frame(c37118.encode_config(config, kind=kind))) == config
    layout = Layout(config)
    phasors = rng.uniform(-9000, 9000, (layout.first_phasor[-1], 2)) @ [1, 1j]
    phasors[rng.random(len(phasors)) < 0.2] = np.nan
    given = {
        "stat": rng.integers(0, 2**16, len(stations)),
        "frequency_hz": rng.integers(59000, 61000, len(stations)) / 1000,
        "analogs": rng.integers(-900, 900, layout.first_analog[-1]),
        "digitals": rng.integers(0, 2**16, layout.first_digital[-1]),
    }
    data = layout.decode(c37118.decode_frame(layout.encode(START_NS + 20_000_000, phasors, **given)))
    np.testing.assert_allclose(data.phasors(), phasors, atol=1.5)
    for got, expected in zip(
        (data.stat, data.frequency_hz(), data.analogs(), data.digitals()), given.values(), strict=True
    ):
        np.testing.assert_allclose(got, expected, rtol=1e-7)
    assert abs(data.time_ns - START_NS - 20_000_000) < 60


def test_cfg3_in_fragments_with_scales_and_long_names():
    phasors = (PhasorChannel("a name much longer than sixteen bytes", True, 0.5, 0.25, 4),)
    station = Station(
        "Ü" * 100, 3, phasors, (AnalogChannel("T", 0.5, -40),), (WORD,), Format(0), 50, 2, "M", 80000, 40000
    )
    config, stream = Configuration(1, (station,) * 3), Stream()
    parts = c37118.encode_config3(config, fragment_bytes=300)
    assert [int.from_bytes(part[14:16]) for part in parts] == [1, 2, 3, 4, 0xFFFF]
    (layout,) = (item for part in parts for item in stream.accept(c37118.decode_frame(part)))
    assert layout.config == config
    data = layout.decode(framed(FrameType.DATA, struct.pack(">7h", 0, 100, 0, 0, 0, 120, 0) * 3))
    assert [data.phasors()[0], data.analogs()[0]] == pytest.approx([50 * np.exp(-0.25j), 20])


@pytest.mark.parametrize("missing", range(3))
def test_a_cfg3_that_lacks_a_fragment_is_refused(missing):
    parts, stream = c37118.encode_config3(configuration(), fragment_bytes=80), Stream()
    assert len(parts) == 4
    with pytest.raises(DecodeError):
        for part in parts[:missing] + parts[missing + 1 :]:
            stream.accept(c37118.decode_frame(part))
    assert stream.layout is None


def test_what_cannot_be_written_is_refused():
    config = configuration("A", format=Format(0))
    with pytest.raises(EncodeError, match="16 bits"):
        Layout(config).encode(0, [40000] * 6)
    with pytest.raises(EncodeError, match="for 6 channels"):
        Layout(config).encode(0, [1])
    with pytest.raises(EncodeError, match="16 bytes"):
        c37118.encode_config(configuration(["seventeen letters"]))
    with pytest.raises(EncodeError, match="65,535"):
        c37118.encode_config(replace(config, stations=config.stations * 500))
