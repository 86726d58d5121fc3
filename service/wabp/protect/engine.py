"""The engine: a deterministic function from snapshots to events, with no socket, clock or task."""

from wabp.events import Emit, ZoneHealth
from wabp.measure.metering import Metering
from wabp.measure.snapshot import Snapshot


class Engine:
    def __init__(self, metering: Metering, emit: Emit) -> None:
        self.metering = metering
        self._emit = emit

    def step(self, snapshot: Snapshot) -> None:
        """Take the next instant. A gap of over GAP_NS, or a step back in time, first calls finish."""

    def finish(self) -> None:
        """The data has ended or paused: close any open fault with the last stamp, and start afresh."""

    def zone_health(self) -> list[ZoneHealth]:
        return []

    def devices_down(self) -> dict[str, str]:
        """Each device that is not in use, with its alarm's reason."""
        return {}

    @property
    def lines_out(self) -> frozenset[str]:
        """The branches found open, though in service in the grid file."""
        return frozenset()
