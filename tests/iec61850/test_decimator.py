import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from wabp.measure.decimator import Decimator

START_NS = 1_780_000_000 * 10**9
RATIOS = [(50, 4000, 50), (60, 4800, 60), (50, 4800, 50), (60, 4000, 30), (50, 12800, 100), (50, 14400, 25),
          (60, 14400, 240), (60, 15360, 120), (60, 1000, 60), (60, 3333.3, 50), (50, 5760, 10)]  # fmt: skip


def axis(rate, seconds=0.4):
    t = np.arange(round(seconds * rate)) / rate
    return t, START_NS + np.round(t * 1e9).astype(np.int64)


def cosine(t, hz, angle=0.7):
    return np.sqrt(2) * np.cos(2 * np.pi * hz * t + angle)


def decimate(nominal, rate, reporting, times_ns, wave):
    stamps, values = Decimator(nominal, rate, reporting).push(times_ns, wave[:, None])
    return (np.array(stamps) - START_NS) / 1e9, values[:, 0]


@pytest.mark.parametrize(("nominal", "rate", "reporting"), RATIOS)
@pytest.mark.parametrize("off_hz", [-2, 0, 2])
def test_vector_error_off_nominal(nominal, rate, reporting, off_hz):
    t, times_ns = axis(rate)
    at, values = decimate(nominal, rate, reporting, times_ns, cosine(t, nominal + off_hz))
    assert np.diff(at) == pytest.approx(1 / reporting, abs=2e-9)
    assert at * reporting == pytest.approx(np.round(at * reporting), abs=1e-6)
    assert np.abs(values - np.exp(1j * (2 * np.pi * off_hz * at + 0.7))).max() < (0.007 if off_hz else 1e-6)


@pytest.mark.parametrize(("nominal", "rate", "reporting"), RATIOS)
def test_a_tenth_of_any_harmonic_is_rejected(nominal, rate, reporting):
    t, times_ns = axis(rate)
    for order in [0, *range(2, min(51, int(rate / 2 / nominal)))]:
        for hz, limit in ((nominal, 0.0005), (nominal - 2, 0.008), (nominal + 2, 0.008)):
            at, values = decimate(nominal, rate, reporting, times_ns, cosine(t, hz) + 0.1 * cosine(t, order * hz))
            assert np.abs(values - np.exp(1j * (2 * np.pi * (hz - nominal) * at + 0.7))).max() < limit


def test_step_response_is_centred_and_lasts_two_cycles():
    t, times_ns = axis(4800)
    three = np.column_stack([cosine(t, 60, -2 * np.pi * k / 3) * np.where(t < 0.2, 1, 1.1) for k in range(3)])
    stamps, values = Decimator(60, 4800, 2400).push(times_ns, three)
    at = (np.array(stamps) - START_NS) / 1e9 - 0.2
    rise = (np.abs(values @ np.exp(2j * np.pi * np.arange(3) / 3)) / 3 - 1) / 0.1
    assert rise[at <= -1 / 60] == pytest.approx(0, abs=1e-5)
    assert rise[at >= 1 / 60] == pytest.approx(1, abs=1e-5)
    assert np.interp(0, at, rise) == pytest.approx(0.5, abs=0.01)
    assert np.diff(rise).min() > -1e-5  # no overshoot


def fault(t):
    return np.where(t < 0.2037, cosine(t, 60.05), 10 * cosine(t, 60.05, -0.6) - 4 * np.exp((0.2037 - t) / 0.03))


@pytest.mark.parametrize(("rate", "limit"), [(4800, 1e-5), (4000, 0.03), (14400, 0.03)])
def test_matches_the_reference_pmu_through_a_fault(rate, limit):
    """The PMU is the standard's filter, written as a convolution. At other rates the step falls between samples."""
    t, _ = axis(4800)
    triangle = np.bartlett(161) / 80
    pmu = np.convolve(np.sqrt(2) * fault(t) * np.exp(-2j * np.pi * 60 * t), triangle, "same")
    t, times_ns = axis(rate)
    at, values = decimate(60, rate, 60, times_ns, fault(t))
    assert len(at) == 22
    assert np.abs(values - pmu[np.round(at * 4800).astype(int)]).max() < limit


@given(st.lists(st.integers(0, 1200), max_size=30), st.sampled_from(RATIOS), st.integers(0, 99))
def test_output_does_not_depend_on_the_split(cuts, ratio, seed):
    rng = np.random.default_rng(seed)
    _, times_ns = axis(ratio[1], 1300 / ratio[1])
    times_ns = np.delete(times_ns, [*rng.integers(0, 1300, 5), *range(700, 700 + seed)])
    samples = rng.normal(size=(len(times_ns), 3))
    samples[rng.integers(0, 1000, 4), 1] = np.nan
    whole = Decimator(*ratio).push(times_ns, samples)
    decimator, cuts = Decimator(*ratio), sorted(cuts)
    parts = [decimator.push(*part) for part in zip(np.split(times_ns, cuts), np.split(samples, cuts), strict=True)]
    assert [stamp for part in parts for stamp in part.times_ns] == whole.times_ns
    np.testing.assert_array_equal(np.concatenate([part.values for part in parts]), whole.values)


@pytest.mark.parametrize("first", range(800, 880, 9))
def test_short_losses_are_bridged_and_long_ones_left_out(first):
    t, times_ns = axis(4800)
    wave = cosine(t, 60.5) + 0.1 * cosine(t, 181.5) + 0.3
    every, truth = decimate(60, 4800, 60, times_ns, wave)
    kept = np.r_[:first, first + 5 : len(t)]
    at, values = decimate(60, 4800, 60, times_ns[kept], wave[kept])
    assert list(at) == list(every)
    assert np.abs(values - truth).max() < 0.004
    kept = np.r_[:first, first + 6 : len(t)]
    at, values = decimate(60, 4800, 60, times_ns[kept], wave[kept])
    assert len(every) - len(at) in (2, 3)
    np.testing.assert_array_equal(values, truth[np.isin(every, at)])


def test_missing_values_cost_only_their_channel():
    t, times_ns = axis(4800)
    samples = np.column_stack([cosine(t, 60)] * 3)
    samples[820:823, 0] = samples[820:840, 1] = np.nan
    values = Decimator(60, 4800, 60).push(times_ns, samples).values
    assert np.isnan(values).sum(axis=0).tolist() == [0, 2, 0]
    assert np.nanmax(np.abs(values - np.exp(0.7j))) < 1e-6


def test_uneven_samples():
    t = np.cumsum(np.random.default_rng(1).uniform(260e-6, 314e-6, 1500))
    wave = cosine(t, 60) + 0.5 + 0.1 * cosine(t, 300)
    at, values = decimate(60, 1 / 314e-6, 60, START_NS + np.round(t * 1e9).astype(np.int64), wave)
    assert len(at) > 20
    assert np.abs(values - np.exp(0.7j)).max() < 2e-4


def test_a_pause_of_years_is_skipped():
    t, times_ns = axis(4800, 0.1)
    decimator = Decimator(60, 4800, 60)
    before = decimator.push(times_ns, cosine(t, 60)[:, None])
    after = decimator.push(times_ns + 10**17, cosine(t, 60)[:, None])
    assert [stamp - 10**17 for stamp in after.times_ns] == before.times_ns != []


def test_too_few_samples_a_cycle_are_refused():
    with pytest.raises(ValueError, match="too few"):
        Decimator(60, 120, 60)
