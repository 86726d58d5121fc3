"""What the parts of one engine share."""

from dataclasses import dataclass

from wabp.events import Emit
from wabp.grid.model import End
from wabp.grid.zones import Zone, Zones
from wabp.locate.view import Element, Views
from wabp.measure.metering import Metering
from wabp.protect.alarms import Alarms
from wabp.protect.health import Health
from wabp.protect.suspicion import Suspicion
from wabp.protect.topology import Topology


@dataclass
class Context:
    metering: Metering
    emit: Emit
    views: Views
    zones: Zones
    alarms: Alarms
    health: Health
    topology: Topology
    suspicion: Suspicion

    def lost_ends(self) -> frozenset[End]:
        """The metered ends at which no current is being measured."""
        lost: set[End] = set()
        kept: set[End] = set()
        if self.health.reasons:
            for point, is_lost in zip(self.metering.points, self.health.lost_points, strict=True):
                if point.branch is not None:
                    (lost if is_lost else kept).add((point.bus, point.branch))
        return frozenset(lost - kept)

    def zone_of(self, element: Element) -> Zone:
        zone = (self.zones.of_bus if element.kind == "bus" else self.zones.of_branch)[element.id]
        return self.zones.without(zone, self.lost_ends())
