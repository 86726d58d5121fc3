"""Sorts Sampled Values frames into streams of timed samples."""

from collections.abc import Container, Iterable, Iterator
from dataclasses import dataclass, field

from gridwire.iec61850.clock import SampleClock, Timed
from gridwire.iec61850.sampled import Block, SampleDecoder, Source

MAX_STREAMS = 256
_MAX_ADDRESSES = 1024
_MAX_WAIT_NS = 25_000_000
_FORGOTTEN_NS = 10_000_000_000


@dataclass(eq=False)
class Stream:
    source: Source
    clock: SampleClock = field(default_factory=SampleClock)
    heard_ns: int = 0
    samples: int = 0
    namesakes: "list[Stream]" = field(default_factory=list)  # all streams with its svID, itself included
    wanted_ns: int = 0  # the reader's to set: it has no use for samples until one of this time has come


class _Queue:
    """The frames between one pair of MAC addresses that are not decoded yet."""

    def __init__(self) -> None:
        self.arrivals_ns: list[int] = []
        self.frames: list[bytes] = []
        self.decoder = SampleDecoder()
        self.due_ns = 0


class SampleReceiver:
    """Decoding costs little more for a hundred frames than for one, so frames wait until their reader needs them."""

    def __init__(self, sv_ids: Container[str] | None = None) -> None:
        """With sv_ids, other streams are only named, in `first_heard_ns`."""
        self.streams: dict[Source, Stream] = {}
        self.first_heard_ns: dict[str, int] = {}  # by svID
        self.samples = 0  # of wanted streams
        self.lost = 0  # samples missing from their counts
        self.malformed = 0  # frames, with those beyond the limits
        self.last_error = ""
        self._sv_ids = sv_ids
        self._queues: dict[bytes, _Queue] = {}

    def add(self, arrivals_ns: Iterable[int], frames: Iterable[bytes]) -> None:
        queues = self._queues
        for arrival_ns, frame in zip(arrivals_ns, frames, strict=True):
            queue = queues.get(frame[:12]) or self._new_queue(frame[:12])
            if queue:
                queue.arrivals_ns.append(arrival_ns)
                queue.frames.append(frame)

    def take(self, now_ns: int | None = None) -> Iterator[tuple[Stream, Timed]]:
        """The samples that are wanted by now, on the clock of the arrivals; without a time, all."""
        due = [
            queue
            for queue in self._queues.values()
            if queue.frames and (now_ns is None or not 0 < queue.due_ns - now_ns <= 2 * _MAX_WAIT_NS)
        ]
        # All are decoded first, so that the reader of a stream knows of its namesakes.
        for queue, blocks in [(queue, self._decode(queue)) for queue in due]:
            for stream, block in blocks:
                lost = stream.clock.lost
                for timed in stream.clock.push(block):
                    yield stream, timed
                self.lost += stream.clock.lost - lost
                if stream.wanted_ns:
                    queue.due_ns = min(queue.due_ns, stream.wanted_ns + stream.clock.delay_ns)

    def finish(self) -> Iterator[tuple[Stream, Timed]]:
        yield from self.take()
        for stream in self.streams.values():
            for timed in stream.clock.finish():
                yield stream, timed

    def _decode(self, queue: _Queue) -> list[tuple[Stream, Block]]:
        decoder, heard_ns = queue.decoder, queue.arrivals_ns[-1]
        blocks = decoder.decode(queue.arrivals_ns, queue.frames)
        queue.arrivals_ns, queue.frames, queue.due_ns = [], [], heard_ns + _MAX_WAIT_NS
        if decoder.malformed:
            self._refuse(decoder.malformed, decoder.last_error)
            decoder.malformed = 0
        wanted = []
        for source, block in blocks.items():
            if stream := self.streams.get(source) or self._new_stream(source, heard_ns):
                stream.heard_ns = int(block.arrivals_ns[-1])
                stream.samples += len(block.smp_cnt)
                self.samples += len(block.smp_cnt)
                wanted.append((stream, block))
        return wanted

    def _new_queue(self, macs: bytes) -> _Queue | None:
        if len(self._queues) >= _MAX_ADDRESSES:
            for idle in [key for key, queue in self._queues.items() if not queue.frames]:
                del self._queues[idle]
        if len(self._queues) >= _MAX_ADDRESSES:
            self._refuse(1, f"more than {_MAX_ADDRESSES} publishers")
            return None
        return self._queues.setdefault(macs, _Queue())

    def _new_stream(self, source: Source, now_ns: int) -> Stream | None:
        if len(self.first_heard_ns) < MAX_STREAMS:
            self.first_heard_ns.setdefault(source.sv_id, now_ns)
        if self._sv_ids is not None and source.sv_id not in self._sv_ids:
            return None
        if len(self.streams) >= MAX_STREAMS:
            self.streams = {key: old for key, old in self.streams.items() if now_ns - old.heard_ns < _FORGOTTEN_NS}
        if len(self.streams) >= MAX_STREAMS:
            self._refuse(1, f"more than {MAX_STREAMS} streams")
            return None
        stream = self.streams[source] = Stream(source)
        namesakes = [other for other in self.streams.values() if other.source.sv_id == source.sv_id]
        for other in namesakes:
            other.namesakes = namesakes
        return stream

    def _refuse(self, frames: int, cause: str) -> None:
        self.malformed += frames
        self.last_error = cause
