"""Readings on the wire."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest

from wabp.cluster.readings import Excerpt, Receiver, Unreadable
from wabp.config import Config, Setup
from wabp.examples import SIX_STATIONS, example_grid, pmu_devices
from wabp.measure.metering import Metering
from wabp.measure.snapshot import Feed, Reading

DEVICES = [
    device | {"breakers": {branch: branch for branch in device["currents"]}} for device in pmu_devices(SIX_STATIONS)
]
GRID = example_grid("ieee39")


def metering_of(devices):
    return Metering(Setup(Config.model_validate({"grid": "-", "devices": devices}), GRID))


WHOLE = metering_of(DEVICES)


def random_reading(random, devices):
    points, contacts = (
        [n for device in devices for n in rows[device]] for rows in (WHOLE.points_of, WHOLE.contacts_of)
    )
    rows = (np.array(each, np.intp) for each in (devices, points, contacts))
    feed = Feed("pdc é", *rows, 60, random.integers(1, 10**9, len(devices)))
    phasors = random.normal(0, 1e5, (len(points), 6)).view(complex)
    phasors[random.random(len(points)) < 0.2] = np.nan
    status, closed = random.integers(0, 5, len(devices), np.uint8), random.integers(-1, 2, len(contacts), np.int8)
    return Reading(feed, int(random.integers(2**62)), phasors, status, random.normal(60, 1, len(devices)), closed)


def by_name(metering, reading):
    feed, names = reading.feed, [device.name for device in metering.devices]
    found = {}
    for device, *values in zip(feed.devices, feed.window_ns, reading.status, reading.frequency_hz, strict=True):
        found[names[device], "device"] = values
    for row, phasors in zip(feed.points, reading.phasors, strict=True):
        found[names[metering.points[row].device], metering.label(row)] = phasors
    for row, closed in zip(feed.contacts, reading.closed, strict=True):
        found[names[metering.contacts[row].device], metering.contacts[row].branch] = closed
    return found


@pytest.mark.parametrize("seed", range(20))
def test_a_share_gets_its_own_devices_in_its_own_rows(seed):
    random = np.random.default_rng(seed)
    part = metering_of([DEVICES[index] for index in sorted(random.choice(6, 4, replace=False))])
    sent = random_reading(random, sorted(random.choice(6, 3, replace=False)))
    got = Receiver(part).take(Excerpt(sent.feed, WHOLE, part).pack(sent, b"a", 0), 0)
    assert (got.time_ns, got.feed.name, got.feed.rate_hz) == (sent.time_ns, "pdc é", 60)
    wanted = {key: value for key, value in by_name(WHOLE, sent).items() if key[0] in part.device_index}
    assert by_name(part, got).keys() == wanted.keys()
    for key, value in by_name(part, got).items():
        np.testing.assert_allclose(value, wanted[key], rtol=1e-7)


def stamps_taken(*copies):
    """Each copy is a sender, its number, a stamp, and its time of arrival."""
    reading, receiver = random_reading(np.random.default_rng(0), [0]), Receiver(WHOLE)
    excerpt = Excerpt(reading.feed, WHOLE, WHOLE)
    messages = [(excerpt.pack(replace(reading, time_ns=stamp), who, n), at_s) for who, n, stamp, at_s in copies]
    return [got.time_ns for message in messages if (got := receiver.take(*message))]


def test_a_server_that_was_held_up_brings_nothing_twice():
    assert stamps_taken((b"a", 0, 10, 0), (b"a", 1, 11, 0), (b"a", 0, 10, 60), (b"a", 1, 11, 60)) == [10, 11]


def test_two_ingest_nodes_take_turns():
    copies = (b"a", 0, 10, 0), (b"b", 0, 10, 0), (b"b", 1, 11, 0), (b"a", 1, 11, 0), (b"b", 2, 12, 0)
    assert stamps_taken(*copies) == [10, 11, 12]


def test_a_clock_that_steps_back_reaches_the_concentrator():
    assert stamps_taken((b"a", 0, 10, 0), (b"a", 1, 5, 0), (b"b", 0, 5, 0), (b"b", 1, 6, 0)) == [10, 5, 6]


def test_a_node_that_died_on_a_wild_stamp_does_not_silence_the_other():
    assert stamps_taken((b"a", 0, 10**18, 0), *((b"b", n, n, n / 60) for n in range(33))) == [10**18, 30, 31, 32]


def test_a_worker_that_was_held_up_takes_no_copies():
    first, second = ([(sender, n, n + 1, at_s) for n in range(100)] for sender, at_s in ((b"a", 0), (b"b", 5)))
    assert stamps_taken(*first, *second) == list(range(1, 101))


@pytest.mark.filterwarnings("error")
def test_a_spoiled_message_is_refused_or_stays_within_the_rows():
    random = np.random.default_rng(0)
    reading = random_reading(random, [1, 3])
    good = Excerpt(reading.feed, WHOLE, WHOLE).pack(reading, b"a", 0)
    for size in range(len(good)):
        with pytest.raises(Unreadable):
            Receiver(WHOLE).take(good[:size], 0)
    for _ in range(3000):
        spoiled = bytearray(good)
        spoiled[random.integers(len(good))] = random.integers(256)
        with suppress(Unreadable):
            got = Receiver(WHOLE).take(bytes(spoiled), 0)
            assert got.feed.points.max() < len(WHOLE.points)
            assert got.phasors.shape == (len(got.feed.points), 3)
            assert not np.isinf(got.phasors).any()
