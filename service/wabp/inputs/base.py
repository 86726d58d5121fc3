"""What a live input implements."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

from wabp.events import Emit, Event
from wabp.measure.metering import Metering
from wabp.measure.offer import Delivery


@dataclass(frozen=True)
class Wiring:
    """An input's ties to the service. Call them on the event loop only."""

    metering: Metering
    deliver: Callable[[Delivery], None]  # the trip path: call it straight from the socket's callback
    emit: Emit  # for an input that finds locations by itself


@dataclass
class Counters:
    """Totals since the start."""

    frames: int = 0
    lost: int = 0  # the concentrator adds the readings that it missed
    crc_errors: int = 0  # frames that are corrupt or cannot be decoded
    shed: int = 0  # dropped unread, because they came faster than the limit
    delay_ms: float | None = None  # of the newest frame: its arrival after its stamp


class Input(ABC):
    """Its feeds and notices carry its name, so that the concentrator's counts are added to its own."""

    def __init__(self, name: str, wiring: Wiring) -> None:
        self.name = name
        self.wiring = wiring
        self.counters = Counters()
        self.connected = False

    @abstractmethod
    async def run(self) -> None:
        """Runs until cancelled, and mends what it can. A WabpError, such as for a port in use, ends the service."""

    def observe(self, event: Event) -> None:  # noqa: B027
        """Sees each event after it is published. It must return at once."""
