"""Sampled Values frames (IEC 61850-9-2), many at a time.

A publisher's frames differ only in their counters and samples. So one frame is parsed in full, and every frame whose
other bytes equal that one's is read at the same offsets, as a row of an array.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from open61850.sv import SvAsdu, SvPDU, encode_sv_pdu

from gridwire.errors import DecodeError, EncodeError
from gridwire.iec61850.ethernet import SAMPLED_VALUES, Address, elements, ethertype, read_header

UNSYNCHRONISED, LOCAL_CLOCK, GLOBAL_CLOCK = 0, 1, 2  # smpSynch; higher values name a particular local clock
MAX_LAYOUTS = 128  # between one pair of MAC addresses, at one time

_SAV_PDU, _NO_ASDU, _SEQUENCE, _ASDU = 0x60, 0x80, 0xA2, 0x30
_SV_ID, _SMP_CNT, _CONF_REV, _REFR_TM, _SMP_SYNCH, _SEQ_DATA, _GM_IDENTITY = 0x80, 0x82, 0x83, 0x84, 0x85, 0x87, 0x89
_VARYING = (_SMP_CNT, _REFR_TM, _SMP_SYNCH, _SEQ_DATA, _GM_IDENTITY)


class Source(NamedTuple):
    """What tells one stream from another."""

    sv_id: str
    source_mac: str
    app_id: int
    conf_rev: int
    simulated: bool
    word_count: int

    @property
    def sender(self) -> str:
        return f"{self.source_mac} (APPID {self.app_id:#06x})"


class Block(NamedTuple):
    """Some of one stream's ASDUs, in the order of their arrival."""

    arrivals_ns: NDArray[np.int64]
    smp_cnt: NDArray[np.int64]
    smp_synch: NDArray[np.uint8]
    words: NDArray[np.uint32]  # [sample, word of seqData]

    def pick(self, rows: NDArray[np.intp] | NDArray[np.bool_]) -> "Block":
        return Block._make(column[rows] for column in self)


def join(blocks: Sequence[Block]) -> Block:
    return Block._make(np.concatenate(columns) for columns in zip(*blocks, strict=True))


class _Layout:
    """Where everything lies in the frames that are built like this one."""

    def __init__(self, frame: bytes) -> None:
        header = read_header(frame)
        tag, pdu = next(elements(frame, range(header.pdu_at, len(frame))), (0, range(0)))
        parts = dict(elements(frame, pdu)) if tag == _SAV_PDU else {}
        if _NO_ASDU not in parts or _SEQUENCE not in parts:
            raise DecodeError("not a savPdu")

        def content(place: range) -> bytes:
            return frame[place.start : place.stop]

        asdus = list(elements(frame, parts[_SEQUENCE]))
        if not asdus or len(asdus) != int.from_bytes(content(parts[_NO_ASDU])):
            raise DecodeError("noASDU is not the number of ASDUs")
        self.mask = np.zeros(len(frame), np.uint8)  # leaves out padding and the PRP trailer
        self.mask[: pdu.stop] = 0xFF
        if (hsr_at := frame.find(b"\x89\x2f", 12, header.app_id_at - 6)) > 0:
            self.mask[hsr_at + 2 : hsr_at + 6] = 0
        # For each stream and ASDU, the bytes of smpCnt, of smpSynch (twice, to fill a word) and of seqData.
        columns: dict[Source, list[list[int]]] = {}
        self.lacks_synch: set[Source] = set()  # edition 1 leaves the field out when it is false
        for tag, asdu in asdus:
            fields = dict(elements(frame, asdu))
            if tag != _ASDU or not {_SV_ID, _SMP_CNT, _CONF_REV, _SEQ_DATA} <= fields.keys():
                raise DecodeError("an ASDU lacks svID, smpCnt, confRev or seqData")
            count, data, synch = fields[_SMP_CNT], fields[_SEQ_DATA], fields.get(_SMP_SYNCH, range(1))
            if len(count) != 2 or len(synch) != 1 or not data or len(data) % 4:
                raise DecodeError("smpCnt, smpSynch or seqData has a wrong size")
            sv_id = content(fields[_SV_ID]).decode("latin-1").strip(" \0")
            conf_rev = int.from_bytes(content(fields[_CONF_REV]))
            source = Source(sv_id, header.source_mac, header.app_id, conf_rev, header.simulated, len(data) // 4)
            columns.setdefault(source, []).append([*count, *synch, *synch, *data])
            if _SMP_SYNCH not in fields:
                self.lacks_synch.add(source)
            for varying in fields.keys() & _VARYING:
                self.mask[fields[varying].start : fields[varying].stop] = 0
        self.pattern = np.frombuffer(frame, np.uint8) & self.mask
        self.columns = {source: np.array(places, np.intp) for source, places in columns.items()}

    def blocks(self, arrivals_ns: NDArray[np.int64], rows: NDArray[np.uint8]) -> Iterator[tuple[Source, Block]]:
        for source, columns in self.columns.items():
            asdus = rows.take(columns, axis=1).reshape(-1, columns.shape[1])
            words = asdus.view(">u4").astype(np.uint32)
            synch = np.zeros(len(asdus), np.uint8) if source in self.lacks_synch else asdus[:, 2]
            counts = (words[:, 0] >> 16).astype(np.int64)
            yield source, Block(arrivals_ns.repeat(len(columns)), counts, synch, words[:, 1:])


class SampleDecoder:
    """Fastest when it is given one publisher's frames at a time. Frames of other protocols are passed over."""

    def __init__(self) -> None:
        self.malformed = 0
        self.last_error = ""
        self._layouts: list[_Layout] = []

    def decode(self, arrivals_ns: Sequence[int], frames: Sequence[bytes]) -> dict[Source, Block]:
        arrivals = np.array(arrivals_ns, np.int64)
        if len(self._layouts) == 1 and set(map(len, frames)) == {len((layout := self._layouts[0]).mask)}:
            rows = _as_rows(frames)
            if (rows & layout.mask).tobytes() == layout.pattern.tobytes() * len(rows):
                return dict(layout.blocks(arrivals, rows))
        return self._decode_mixed(arrivals, frames)

    def _decode_mixed(self, arrivals_ns: NDArray[np.int64], frames: Sequence[bytes]) -> dict[Source, Block]:
        by_length: dict[int, list[int]] = {}
        for number, frame in enumerate(frames):
            by_length.setdefault(len(frame), []).append(number)
        known, self._layouts = self._layouts, []
        found: dict[Source, list[Block]] = {}
        for length, listed in by_length.items():
            numbers, rows = np.array(listed), _as_rows([frames[number] for number in listed])
            likely = [layout for layout in known if len(layout.mask) == length]
            while len(rows):
                layout = likely.pop() if likely else self._learn(rows[0].tobytes())
                if layout is None:
                    numbers, rows = numbers[1:], rows[1:]
                    continue
                fits = ((rows & layout.mask) == layout.pattern).all(axis=1)
                if fits.any():
                    self._layouts.append(layout)
                    # Frame numbers stand in for arrival times until the blocks are back in order.
                    for source, block in layout.blocks(numbers[fits], rows[fits]):
                        found.setdefault(source, []).append(block)
                    numbers, rows = numbers[~fits], rows[~fits]
        ordered = {}
        for source, blocks in found.items():
            block = join(blocks)
            block = block.pick(block.arrivals_ns.argsort(kind="stable"))
            ordered[source] = block._replace(arrivals_ns=arrivals_ns[block.arrivals_ns])
        return ordered

    def _learn(self, frame: bytes) -> _Layout | None:
        if ethertype(frame) != SAMPLED_VALUES:
            return None
        try:
            if len(self._layouts) >= MAX_LAYOUTS:
                raise DecodeError(f"more than {MAX_LAYOUTS} kinds of frame from one address")
            return _Layout(frame)
        except DecodeError as error:
            self.malformed += 1
            self.last_error = str(error)
            return None


def _as_rows(frames: Sequence[bytes]) -> NDArray[np.uint8]:
    return np.frombuffer(b"".join(frames), np.uint8).reshape(len(frames), len(frames[0]))


class SampleEncoder:
    """Writes one stream's frames."""

    def __init__(
        self,
        sv_id: str,
        address: Address,
        word_count: int = 16,
        asdus_per_frame: int = 1,
        conf_rev: int = 1,
        simulated: bool = False,
    ) -> None:
        if not sv_id.isascii():
            raise EncodeError(f"the svID '{sv_id}' is not ASCII")
        asdu = SvAsdu(sv_id, 0, conf_rev, 0, bytes(4 * word_count))
        frame = address.frame(SAMPLED_VALUES, encode_sv_pdu(SvPDU([asdu] * asdus_per_frame)), simulated)
        self._template = np.frombuffer(frame, np.uint8)
        (self._columns,) = _Layout(frame).columns.values()

    def encode(
        self, smp_cnt: NDArray[np.int64], words: NDArray[np.uint32], smp_synch: int = GLOBAL_CLOCK
    ) -> list[bytes]:
        """Frames for words [sample, word]. Samples that do not fill a last frame are left out."""
        count = len(words) // len(self._columns)
        asdus = np.column_stack((smp_cnt << 16 | smp_synch * 0x101, words))[: count * len(self._columns)]
        rows = np.tile(self._template, (count, 1))
        rows[:, self._columns] = asdus.astype(">u4", order="C").view(np.uint8).reshape(count, *self._columns.shape)
        return [row.tobytes() for row in rows]
