"""Puts IP fragments and TCP segments back in order, in bounded memory."""

import heapq
import struct
from collections.abc import Iterator
from dataclasses import dataclass, field

from gridwire.capture.layers import IPV4, IPV6, TCP, UDP, Flow, LinkFrame, Payload

MAX_CONNECTIONS = 4096
MAX_WAITING_BYTES = 2**25  # over all connections, behind segments that have not come
MAX_FRAGMENTED = 64
_SEGMENT_COST_BYTES = 128  # what holding one costs, beyond its data
_RETRANSMIT_WITHIN_NS = 3 * 10**9
_WINDOW_BYTES = 2**24  # a segment further off than this belongs to a new connection
_SYN = 2
_IPV6_OPTIONS, _IPV6_FRAGMENT = (0, 43, 60), 44


@dataclass(slots=True)
class _Connection:
    next: int  # the sequence number due, not wrapped
    continues: bool = False
    waiting: list[tuple[int, int, bytes]] = field(default_factory=list)  # a heap of sequence number, time, data


class Reassembler:
    """Link frames in, UDP and TCP payloads out. Whatever else a capture holds is passed over."""

    def __init__(self) -> None:
        self._connections: dict[Flow, _Connection] = {}
        self._waiting_bytes = 0
        self._fragments: dict[bytes, dict[int, tuple[bytes, bool]]] = {}

    def push(self, time_ns: int, frame: LinkFrame) -> Iterator[Payload]:
        try:
            inner = self._ipv4(frame.payload) if frame.ethertype == IPV4 else None
            inner = self._ipv6(frame.payload) if frame.ethertype == IPV6 else inner
            if inner is None or inner[0] not in (TCP, UDP):
                return
            protocol, source, destination, segment = inner
            fields = struct.unpack_from(">HHI4xBB" if protocol == TCP else ">HHH", segment)
        except (struct.error, IndexError):  # the headers are cut short
            return
        flow = Flow(protocol, source, fields[0], destination, fields[1])
        if protocol == UDP:
            yield Payload(time_ns, flow, segment[8 : fields[2]], False)
        else:
            yield from self._tcp(time_ns, flow, fields[2], bool(fields[4] & _SYN), segment[(fields[3] >> 4) * 4 :])

    def finish(self) -> Iterator[Payload]:
        """What still waits behind segments that the capture missed."""
        for flow in list(self._connections):
            yield from self._close(flow)

    def _ipv4(self, packet: bytes) -> tuple[int, bytes, bytes, bytes] | None:
        first, length, fragment, protocol, source, destination = struct.unpack_from(">BxH2xHxB2x4s4s", packet)
        segment: bytes | None = packet[(first & 15) * 4 : length or None]  # segmentation offload leaves the length 0
        if segment and fragment & 0x3FFF:
            key = packet[4:6] + packet[12:20]
            segment = self._defragment(key, (fragment & 0x1FFF) * 8, segment, bool(fragment & 0x2000))
        return (protocol, source, destination, segment) if segment else None

    def _ipv6(self, packet: bytes) -> tuple[int, bytes, bytes, bytes] | None:
        length, protocol, source, destination = struct.unpack_from(">4xHBx16s16s", packet)
        segment: bytes | None = packet[40 : 40 + length]
        while segment and protocol in _IPV6_OPTIONS:
            protocol, segment = segment[0], segment[8 * segment[1] + 8 :]
        if segment and protocol == _IPV6_FRAGMENT:
            protocol, fragment, identity = struct.unpack_from(">BxH4s", segment)
            segment = self._defragment(identity + packet[8:40], fragment & ~7, segment[8:], bool(fragment & 1))
        return (protocol, source, destination, segment) if segment else None

    def _defragment(self, key: bytes, offset: int, data: bytes, more: bool) -> bytes | None:
        parts = self._fragments.setdefault(key, {})
        parts[offset] = data, more
        whole = b""
        while len(whole) in parts and parts[len(whole)][0]:
            data, more = parts[len(whole)]
            whole += data
            if not more:
                del self._fragments[key]
                return whole
        if len(parts) > 2 * MAX_FRAGMENTED:
            del self._fragments[key]
        elif len(self._fragments) > MAX_FRAGMENTED:
            del self._fragments[next(iter(self._fragments))]
        return None

    def _tcp(self, time_ns: int, flow: Flow, sequence: int, opens: bool, data: bytes) -> Iterator[Payload]:
        if not (data or opens):
            return
        sequence += opens
        connection = self._connections.get(flow)
        ahead = (sequence - connection.next + 2**31) % 2**32 - 2**31 if connection else 0
        if connection is None or opens or abs(ahead) > _WINDOW_BYTES:
            yield from self._close(flow)
            if len(self._connections) >= MAX_CONNECTIONS:
                yield from self._close(next(iter(self._connections)))
            connection, ahead = self._connections.setdefault(flow, _Connection(sequence)), 0
        heapq.heappush(connection.waiting, (connection.next + ahead, time_ns, data))
        self._waiting_bytes += len(data) + _SEGMENT_COST_BYTES
        yield from self._drain(flow, connection, time_ns - _RETRANSMIT_WITHIN_NS)

    def _close(self, flow: Flow) -> Iterator[Payload]:
        if connection := self._connections.pop(flow, None):
            yield from self._drain(flow, connection, 2**63)

    def _drain(self, flow: Flow, connection: _Connection, give_up_before_ns: int) -> Iterator[Payload]:
        while connection.waiting:
            sequence, time_ns, data = connection.waiting[0]
            if sequence > connection.next:
                if time_ns >= give_up_before_ns and self._waiting_bytes <= MAX_WAITING_BYTES:
                    return
                connection.next, connection.continues = sequence, False
            heapq.heappop(connection.waiting)
            self._waiting_bytes -= len(data) + _SEGMENT_COST_BYTES
            if fresh := data[connection.next - sequence :]:
                yield Payload(time_ns, flow, fresh, connection.continues)
                connection.next += len(fresh)
                connection.continues = True
