"""One IDCODE's frames in, data out, each frame read with the configuration that describes it."""

from collections import deque

from gridwire.c37118.config_frames import Fragments, decode_config
from gridwire.c37118.data import CONFIG_CHANGE, Data, Layout
from gridwire.c37118.frames import Frame, FrameType

MAX_WAITING_BYTES = 2**24
_WAIT_FOR_CHANGE_S = 0.25


class Stream:
    """Data that comes before its configuration waits for it, up to max_waiting frames.

    After either edge of STAT's change bit, data waits a moment for a new configuration, since the old one may
    misread it. If none comes, the old one is used for as long as the frames have its size.
    """

    def __init__(self, max_waiting: int = 64) -> None:
        self.layout: Layout | None = None
        self.stale = False  # the data says that the configuration has changed, and none has come since
        self.doubts = 0  # rises each time that the configuration should be asked for again
        self.dropped = 0  # data frames that no configuration described
        self._max_waiting = max_waiting
        self._waiting: deque[Frame] = deque()
        self._waiting_bytes = 0
        self._after_edge = False
        self._fragments = Fragments()
        self._bodies: dict[int, bytes] = {}  # those that agree with the layout, by frame type
        self._stat = b""
        self._change_bits: bytes | None = None

    def accept(self, frame: Frame) -> list[Layout | Data]:
        """A Layout comes before the data that it reads. Raises DecodeError for a malformed configuration."""
        if frame.kind == FrameType.DATA:
            return self._data(frame)
        if frame.kind == FrameType.CFG2:
            return self._configure(frame, frame.body)
        if frame.kind == FrameType.CFG3 and (body := self._fragments.add(frame)) is not None:
            return self._configure(frame, body)
        return []  # a CFG-1 tells what a device could send, not what it does

    def end(self) -> list[Layout | Data]:
        """Gives what still waits and can be read, and counts the rest as dropped."""
        layout = self.layout
        fitting: list[Layout | Data] = [
            layout.decode(frame) for frame in self._waiting if layout and len(frame.raw) == layout.frame_bytes
        ]
        self.dropped += len(self._waiting) - len(fitting)
        self._waiting.clear()
        self._waiting_bytes, self._after_edge = 0, False
        return fitting

    def _data(self, frame: Frame) -> list[Layout | Data]:
        layout = self.layout
        if layout is None or len(frame.raw) != layout.frame_bytes:
            ready = self.end() if self._after_edge else []
            self.doubts += not self._waiting
            self.stale = layout is not None
            self._wait(frame)
            return ready
        data = Data(layout, frame)
        if self._has_edge(data):
            ready = self.end()
            self.doubts += 1
            self.stale = self._after_edge = True
            self._wait(frame)
            return ready
        if not self._waiting:
            return [data]
        if self._after_edge and len(self._waiting) < min(_WAIT_FOR_CHANGE_S * layout.config.rate_hz, self._max_waiting):
            self._wait(frame)
            return []
        return [*self.end(), data]

    def _has_edge(self, data: Data) -> bool:
        stat = data.stat.tobytes()
        if stat == self._stat:
            return False
        before, self._change_bits, self._stat = self._change_bits, (data.stat & CONFIG_CHANGE).tobytes(), stat
        return before is not None and before != self._change_bits

    def _wait(self, frame: Frame) -> None:
        self._waiting.append(frame)
        self._waiting_bytes += len(frame.raw)
        while len(self._waiting) > self._max_waiting or self._waiting_bytes > MAX_WAITING_BYTES:
            self._waiting_bytes -= len(self._waiting.popleft().raw)
            self.dropped += 1

    def _configure(self, frame: Frame, body: bytes) -> list[Layout | Data]:
        news: list[Layout | Data] = []
        if body != self._bodies.get(frame.kind):
            config = decode_config(frame, body)
            # A CFG-2 and a CFG-3 of one configuration: the CFG-3 says more, and stands.
            twin = (
                self.layout is not None and frame.kind not in self._bodies and config.shape == self.layout.config.shape
            )
            if not twin:
                self._bodies, self._stat, self._change_bits = {}, b"", None
            self._bodies[frame.kind] = body
            if not twin or frame.kind == FrameType.CFG3:
                self.layout = Layout(config)
                news.append(self.layout)
        self.stale = False
        return news + self.end()
