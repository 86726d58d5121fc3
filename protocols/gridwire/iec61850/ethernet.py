"""The Ethernet header and the encoding that Sampled Values and GOOSE share (IEC 61850-8-1, annex C)."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from open61850 import ber

from gridwire.errors import DecodeError, EncodeError

GOOSE = 0x88B8
SAMPLED_VALUES = 0x88BA
MAX_FRAME_BYTES = 1536  # a full frame with its VLAN and redundancy tags

_VLAN_TYPES = (b"\x81\x00", b"\x88\xa8")
_HSR_TYPE = b"\x89\x2f"
_SIMULATED = 0x8000
_MIN_FRAME_BYTES = 60
_MAX_PDU_BYTES = 1492


class Header(NamedTuple):
    source_mac: str
    app_id: int
    simulated: bool
    app_id_at: int
    pdu_at: int


def _type_at(frame: bytes) -> int:
    at = 12
    while (tag := frame[at : at + 2]) in _VLAN_TYPES or tag == _HSR_TYPE:
        at += 6 if tag == _HSR_TYPE else 4
    return at


def ethertype(frame: bytes) -> int:
    """The type behind any VLAN and HSR tags."""
    at = _type_at(frame)
    return int.from_bytes(frame[at : at + 2])


def read_header(frame: bytes) -> Header:
    """The header's own length field is not trusted: publishers count it differently, and the PDU states its own."""
    at = _type_at(frame) + 2
    if len(frame) < at + 8:
        raise DecodeError("the frame ends within its header")
    if len(frame) > MAX_FRAME_BYTES:
        raise DecodeError(f"the frame is longer than {MAX_FRAME_BYTES} bytes")
    app_id, _, reserved = struct.unpack_from(">3H", frame, at)
    return Header(frame[6:12].hex(":"), app_id, bool(reserved & _SIMULATED), at, at + 8)


def elements(frame: bytes, within: range) -> Iterator[tuple[int, range]]:
    """The tag of each BER element, and where its content lies."""
    at = within.start
    while at < within.stop:
        try:
            tag, at = ber.decode_tag(frame, at)
            length, at = ber.decode_length(frame, at)
        except ber.BerError as error:
            raise DecodeError(str(error)) from None
        if at + length > within.stop:
            raise DecodeError("a length overruns the packet")
        yield tag, range(at, at + length)
        at += length


@dataclass(frozen=True)
class Address:
    """Where a publisher's frames go. VLAN 0 carries the priority alone."""

    destination_mac: str
    source_mac: str
    app_id: int
    vlan: int = 0
    priority: int = 4

    def frame(self, kind: int, pdu: bytes, simulated: bool = False) -> bytes:
        if len(pdu) > _MAX_PDU_BYTES:
            raise EncodeError(f"{len(pdu)} bytes do not fit in an Ethernet frame")
        macs = bytes.fromhex((self.destination_mac + self.source_mac).replace(":", "").replace("-", ""))
        fields = self.priority << 13 | self.vlan, kind, self.app_id, len(pdu) + 8, _SIMULATED * simulated, 0
        return (macs + _VLAN_TYPES[0] + struct.pack(">6H", *fields) + pdu).ljust(_MIN_FRAME_BYTES, b"\0")
