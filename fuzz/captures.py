"""Fuzzes pcap and pcapng files, up to UDP and TCP payloads: python fuzz/captures.py -max_total_time=600

The input edits good files, so that it starts beyond their magic numbers and lengths.
"""

import io
import struct
import sys
from contextlib import suppress

import atheris

with atheris.instrument_imports(include=["gridwire.capture"]):
    from gridwire import capture
    from gridwire.errors import DecodeError

ENDS = ("127.0.0.1", 4712), ("127.0.0.2", 50000)
UDP = capture.udp_packet(*ENDS, bytes(16))
IPV6 = bytes(12) + b"\x86\xdd" + struct.pack(">IHBx32x", 6 << 28, 32, 44) + b"\x11" + bytes(7) + UDP[34:]
PACKETS = [UDP, UDP[:20] + b"\x20\0" + UDP[22:], UDP[:20] + b"\0\3" + UDP[22:], IPV6]
PACKETS += [capture.tcp_packet(*ENDS, sequence, b"abcd") for sequence in (0, 8, 4)]


def pcap() -> bytes:
    file = io.BytesIO()
    writer = capture.PcapWriter(file)
    for packet in PACKETS:
        writer.write(0, packet)
    return file.getvalue()


def block(kind: int, body: bytes) -> bytes:
    body += bytes(-len(body) % 4)
    return struct.pack("<II", kind, len(body) + 12) + body + struct.pack("<I", len(body) + 12)


def pcapng() -> bytes:
    section = block(0x0A0D0D0A, struct.pack("<IHHq", 0x1A2B3C4D, 1, 0, -1))
    interface = block(1, struct.pack("<H6xHHB3xHHq", 1, 9, 1, 9, 14, 8, 0))
    packets = [block(6, struct.pack("<12xII", len(packet), len(packet)) + packet) for packet in PACKETS]
    return b"".join([section, interface, *packets, block(3, struct.pack("<I", len(UDP)) + UDP)])


FILES = pcap(), pcapng()


def one_input(data: bytes) -> None:
    source = atheris.FuzzedDataProvider(data)
    content = FILES[source.ConsumeBool()]
    while source.remaining_bytes() > 3:
        at, new = source.ConsumeIntInRange(0, len(content)), source.ConsumeBytes(source.ConsumeIntInRange(0, 16))
        replaced = len(new) if source.ConsumeIntInRange(0, 7) else source.ConsumeIntInRange(0, 255)
        content = content[:at] + new + content[at + replaced :]
    reassembler = capture.Reassembler()
    with suppress(DecodeError):
        for packet in capture.read_packets(io.BytesIO(content)):
            for payload in reassembler.push(packet.time_ns, capture.link_frame(packet)):
                str(payload.flow)
    list(reassembler.finish())


if __name__ == "__main__":
    atheris.Setup(sys.argv, one_input)
    atheris.Fuzz()
