from gridwire import c37118
from gridwire.c37118 import Data, FrameType, Layout, Stream
from support.pmu import AMPERES, CHANNELS, VOLTS, configuration, data_frames, stamp

OLD, SWAPPED, LARGER = configuration(), configuration(phasors=CHANNELS[::-1], cfgcnt=1), configuration("ABC")
CHANGE = 0x0400


def feed(stream, *frames):
    """The configuration with which each data frame was read."""
    items = [item for raw in frames for item in stream.accept(c37118.decode_frame(raw))]
    return [item.layout.config for item in items if isinstance(item, Data)]


def started():
    stream = Stream()
    assert feed(stream, c37118.encode_config(OLD), *data_frames(OLD, [0])) == [OLD]
    return stream


def test_data_before_the_configuration_waits_and_the_excess_is_counted():
    stream = Stream(max_waiting=4)
    assert feed(stream, *data_frames(OLD, range(6)), c37118.encode_config(OLD, kind=FrameType.CFG1)) == []
    assert (feed(stream, c37118.encode_config(OLD)), stream.dropped) == ([OLD] * 4, 2)


def test_data_between_the_fragments_of_a_cfg3():
    first, last = c37118.encode_config3(OLD, fragment_bytes=200)
    assert feed(Stream(), first, *data_frames(OLD, [0]), last) == [OLD]


def swapped(indices, **keys):
    return [Layout(SWAPPED).encode(stamp(index), [AMPERES[::-1], VOLTS[::-1]] * 2, **keys) for index in indices]


def test_both_edges_of_the_change_bit_ask_again_and_only_a_jump_holds_data_up():
    stream = started()
    assert (feed(stream, *data_frames(OLD, [1, 2], stat=CHANGE)), stream.doubts, stream.stale) == ([OLD] * 2, 1, True)
    assert (feed(stream, c37118.encode_config(OLD)), stream.stale) == ([], False)
    assert (feed(stream, *swapped([3, 4])), stream.doubts) == ([], 2)
    assert (feed(stream, c37118.encode_config(SWAPPED)), stream.stale, stream.dropped) == ([SWAPPED] * 2, False, 0)


def test_a_jump_that_is_never_explained_leaves_a_gap():
    stream = started()
    assert feed(stream, *swapped(range(1, 41), stat=CHANGE)) == [OLD] * 4
    assert (stream.stale, stream.dropped) == (True, 36)


def test_another_size_asks_again():
    stream = started()
    assert (feed(stream, *data_frames(LARGER, [1, 2])), stream.doubts) == ([], 1)
    assert (feed(stream, c37118.encode_config(LARGER)), stream.dropped) == ([LARGER] * 2, 0)


def test_a_cfg2_does_not_undo_its_cfg3_but_a_new_one_does():
    stream, full = started(), configuration(service_class="M")
    assert feed(stream, *c37118.encode_config3(full), c37118.encode_config(OLD), *data_frames(OLD, [1])) == [full]
    renamed = configuration("BA")
    assert feed(stream, c37118.encode_config(renamed), *data_frames(OLD, [2])) == [renamed]
