"""Captures made by dpkt and Wireshark's tools, and what networks do to packets."""

import io
import random
import struct
import subprocess

import dpkt
import pytest

from gridwire import capture
from gridwire.errors import DecodeError
from support.system import need_tool

HERE, THERE = ("127.0.0.1", 4712), ("127.0.0.2", 50000)
PACKETS = [(1_700_000_000_123_456_000 + 1000 * n, capture.udp_packet(HERE, THERE, bytes(n))) for n in range(5)]


def pcap(packets):
    file = io.BytesIO()
    writer = capture.PcapWriter(file)
    for packet in packets:
        writer.write(*packet)
    return file.getvalue()


def read(data):
    return [(packet.time_ns, packet.data) for packet in capture.read_packets(io.BytesIO(data))]


def payloads(frames, link_type=capture.ETHERNET, step_ns=1000):
    reassembler, out = capture.Reassembler(), []
    for count, frame in enumerate(frames):
        out += reassembler.push(count * step_ns, capture.link_frame(capture.Packet(0, link_type, frame)))
    return [*out, *reassembler.finish()]


@pytest.mark.parametrize("format_", ["pcap", "nsecpcap", "modpcap", "pcapng"])
def test_what_editcap_writes(tmp_path, format_):
    (tmp_path / "in").write_bytes(pcap(PACKETS))
    subprocess.run([need_tool("editcap"), "-F", format_, tmp_path / "in", tmp_path / "out"], check=True)
    data = (tmp_path / "out").read_bytes()
    assert read(data) == PACKETS
    if format_ == "pcapng":
        assert read(data + data) == PACKETS * 2


def test_a_big_endian_pcap():
    head = struct.pack(">IHH8xII", 0xA1B2C3D4, 2, 4, 65535, 1)
    assert read(head + struct.pack(">4I", 7, 5, 3, 3) + b"abc") == [(7_000_005_000, b"abc")]


@pytest.mark.parametrize("writer", [dpkt.pcap.Writer, dpkt.pcapng.Writer])
def test_a_cut_or_damaged_file_raises_only_our_error(writer):
    file = io.BytesIO()
    writer(file).writepkts([(1.5, frame) for _, frame in PACKETS])
    data, outcomes = file.getvalue(), set()
    assert read(data) == [(1_500_000_000, frame) for _, frame in PACKETS]
    with pytest.raises(capture.CutOffError, match="after packet 4"):
        read(data[:-3])
    for at in range(len(data)):
        for variant in (data[:at], data[:at] + b"\xff" + data[at + 1 :]):
            try:
                outcomes.add(len(read(variant)))
            except DecodeError:
                outcomes.add("refused")
    assert outcomes == {0, 1, 2, 3, 4, 5, "refused"}


def test_a_packet_past_the_limit_is_refused_unread():
    with pytest.raises(DecodeError, match="limit"):
        read(pcap([]) + struct.pack("<4I", 0, 0, 2**32 - 1, 0))


@pytest.mark.parametrize(
    ("link_type", "head"),
    [
        (1, bytes(12) + b"\x88\xa8\0\1\x81\0\0\2\x08\0"),
        (113, bytes(14) + b"\x08\0"),
        (276, b"\x08\0" + bytes(18)),
        (0, b"\2\0\0\0"),
        (101, b""),
    ],
)
def test_link_layers_and_padding(link_type, head):
    (payload,) = payloads([head + capture.udp_packet(HERE, THERE, b"abc")[14:] + bytes(9)], link_type)
    assert (payload.data, str(payload.flow)) == (b"abc", "udp 127.0.0.1:4712 > 127.0.0.2:50000")


def test_an_unknown_link_layer_is_named():
    with pytest.raises(DecodeError, match="link type 105"):
        payloads([bytes(60)], 105)


def test_ipv6():
    udp = dpkt.udp.UDP(sport=1, dport=2, ulen=11, data=b"abc")
    packet = dpkt.ip6.IP6(src=bytes(15) + b"\1", dst=bytes(15) + b"\1", nxt=17, plen=11, data=udp)
    assert [payload.data for payload in payloads([bytes(packet)], 101)] == [b"abc"]


def test_ip_fragments_in_any_order():
    data = random.Random(0).randbytes(4000)
    whole = bytes(dpkt.udp.UDP(sport=1, dport=2, ulen=4008, data=data))
    parts = []
    for at in (1480, 2960, 0):
        packet = dpkt.ip.IP(p=17, id=5, data=whole[at : at + 1480])
        packet.offset, packet.mf = at // 8, at < 2960
        parts.append(bytes(packet))
    assert [payload.data for payload in payloads(parts, 101)] == [data]


@pytest.mark.parametrize("seed", range(5))
def test_tcp_reordered_repeated_and_overlapping_across_the_wrap(seed):
    rng = random.Random(seed)
    data, starts = rng.randbytes(3000), [*range(100, 3000, 100), *rng.sample(range(2900), 9)]
    rng.shuffle(starts)
    got = payloads(capture.tcp_packet(HERE, THERE, 2**32 - 1500 + at, data[at : at + 100]) for at in [0, *starts])
    assert b"".join(payload.data for payload in got) == data
    assert [payload.continues for payload in got] == [False] + [True] * (len(got) - 1)


@pytest.mark.parametrize("step_ns", [1000, 10**10])
def test_a_segment_that_the_capture_missed_is_marked(step_ns):
    got = payloads((capture.tcp_packet(HERE, THERE, at, bytes([at])) for at in (1, 2, 4, 5)), step_ns=step_ns)
    assert [(payload.data[0], payload.continues) for payload in got] == [(1, False), (2, True), (4, False), (5, True)]
