"""What the parts of one engine share."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from wabp.elements.differential import Differential
from wabp.engine.alarms import Alarms
from wabp.engine.backlog import Backlog
from wabp.engine.bad_channels import BadChannels
from wabp.engine.device_supervision import DeviceSupervision
from wabp.engine.primary_trips import PrimaryTrips
from wabp.engine.topology import Topology
from wabp.events import Emit
from wabp.grid.schema import End
from wabp.grid.zones import Zone, Zones
from wabp.locate.wide_area.measurement_model import MeasurementModels
from wabp.measure.metering import Metering
from wabp.model.circuit import Element
from wabp.model.conditions import Conditions
from wabp.model.model import Model
from wabp.scheme.logic import SchemeSettings


@dataclass
class Context:
    """The model, the elements and the supervision that outlast any one disturbance."""

    metering: Metering
    emit: Emit
    areas: MeasurementModels
    zones: Zones
    alarms: Alarms
    devices: DeviceSupervision
    topology: Topology
    bad_channels: BadChannels
    differential: Differential
    primary_trips: PrimaryTrips
    in_study: bool
    conditions: Conditions = field(default_factory=Conditions)
    backlog: Backlog = field(default_factory=Backlog)
    _lost_ends: tuple[object, frozenset[End]] = (None, frozenset())

    @property
    def model(self) -> Model:
        return self.areas.model

    def settings_for(self, lines: Iterable[str]) -> SchemeSettings:
        """For a fault on one of these lines, or on none. A block of one leg holds for its whole circuit."""
        model, blocked = self.model, self.conditions.blocked
        found = [
            replace(
                SchemeSettings.of(model.protection_of(line), self.in_study),
                blocked=any(leg in blocked for leg in model.grid.legs_of[line]),
            )
            for line in lines
        ]
        return SchemeSettings.safest(found or [SchemeSettings.of(model.protection, self.in_study)])

    def lost_ends(self) -> frozenset[End]:
        """The metered ends at which no current is being measured."""
        lost, points = self.devices.lost_points, self.metering.points
        if lost is not self._lost_ends[0]:
            ends = {
                (points[row].bus, str(points[row].branch)) for row in np.flatnonzero(lost & self.metering.is_current)
            }
            kept = {
                (bus, points[row].branch) for bus, _ in ends for row in self.metering.points_at[bus] if not lost[row]
            }
            self._lost_ends = lost, frozenset(end for end in ends if end not in kept)
        return self._lost_ends[1]

    def zone_of(self, element: Element) -> Zone:
        zone = (self.zones.of_bus if element.kind == "bus" else self.zones.of_branch)[element.id]
        return self.zones.without(zone, self.lost_ends())
