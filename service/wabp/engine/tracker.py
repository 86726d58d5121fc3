"""Takes the open faults of one disturbance through each frame: their differentials, the fit, and the scheme."""

from dataclasses import dataclass, replace

import numpy as np

from wabp.common.arrays import present
from wabp.elements.history import FrameHistory, SuperimposedFrame
from wabp.elements.voltage import is_plain_fault
from wabp.engine.classifier import FaultClassifier
from wabp.engine.fault import TrackedFault
from wabp.engine.metered_lines import MeteredLines
from wabp.engine.open_faults import OpenFaults
from wabp.engine.wide_area_tracker import WideAreaTracker


@dataclass(frozen=True)
class TrackerSettings:
    """What casts doubt on a differential."""

    still_sagged_share: float = 0.6  # of the voltages' first change: with more left, the fault is still fed
    bolted_share: float = 0.01  # of the phase reach: through less, a three-phase fault hides one end from the other


SETTINGS = TrackerSettings()


class FaultTracker:
    """Updates each open fault from the newest frame, ends those that are over, and runs the trip logic again."""

    def __init__(
        self, faults: OpenFaults, classifier: FaultClassifier, history: FrameHistory, metered: MeteredLines
    ) -> None:
        self._open, self._classifier, self._history, self._metered = faults, classifier, history, metered
        self._context = classifier.context
        self.wide_area = WideAreaTracker(faults, classifier, history, metered)

    def advance(self, frame: SuperimposedFrame, may_fit: bool) -> bool:
        """Takes the newest frame. True when nothing is left to watch."""
        for fault in list(self._open.faults):
            if fault.differential:
                self._block_held_terminals(fault, frame)
            if route := fault.differential:
                if not route.still_buses:  # a fault cannot spread to a further phase unseen at a terminal
                    fault.evolve(frame.time_ns, route.fault_type(frame))
                self._open.explained_ns = max(self._open.explained_ns, route.seen_ns)
                if ended_ns := route.ended_ns(frame):
                    if self._is_still_fed(fault, frame):
                        route.fed_until_ns = frame.time_ns
                    else:
                        self._open.end(fault, frame, max(ended_ns, route.fed_until_ns))
        if self._open.cleared and not self._open.faults and self._metered.protect_all():
            return True
        over = self.wide_area.advance(frame, may_fit)
        for fault in self._open.faults:
            fault.decide(frame, 0)
            fault.report_withheld(frame.time_ns)
        return over

    def _is_still_fed(self, fault: TrackedFault, frame: SuperimposedFrame) -> bool:
        """Whether the voltages show the fault though its differential does not, as with a dead CT at a feeding end."""
        if len(self._open.faults) > 1 or self._metered.operates_now():
            return False
        assert fault.differential
        if self._metered.has_open_pole(fault.differential.line, frame.time_ns):  # on a weak grid that sags a phase too
            return False
        is_current, first = self._classifier.area.is_current, fault.assessment.problem.observation
        observation = replace(first, superimposed=frame.superimposed)
        observation = self._classifier.without_dead_bays(observation) or observation
        now, then = (
            np.nan_to_num(np.abs(each.superimposed[~is_current])).max(initial=0) for each in (observation, first)
        )
        return bool(now > SETTINGS.still_sagged_share * then) and is_plain_fault(observation, is_current)

    def _block_held_terminals(self, fault: TrackedFault, frame: SuperimposedFrame) -> None:
        """Blocks a terminal's device that holds its values: it stayed when others moved, and alone shows the fault.

        Only a bolted three-phase fault cuts one end off from all that happens at the other. There it is enough that the
        device's values went on moving after the fault began, as a decaying offset makes them.
        """
        assert fault.differential
        history, route = self._history, fault.differential
        still = history.held_devices(self._metered.devices(route.line), edge_share=0)
        devices, reporting = (
            self._context.metering.devices,
            self._classifier.area.device_of[present(frame.superimposed)],
        )
        # A lost frame is no sign that a device has moved.
        unheard = {devices[device].bus for device in self._metered.devices(route.line) if device not in reporting}
        route.still_buses = {devices[device].bus for device in still} | unheard.intersection(route.still_buses)
        held = history.held_devices(still) if still else {}
        if not held or not (found := fault.detect(frame)):
            return
        named, reach_ohm = fault.reporter.listed[0], self._context.model.reach_ohm(3, route.line)
        bolted = len(named.fit.kind.phases) == 3 and named.resistance_ohm < SETTINGS.bolted_share * reach_ohm
        for device, since_ns in held.items():
            is_plausible = bolted and since_ns > fault.inception_ns + history.window_ns + history.cycle_ns // 4
            is_relied_on = device in found.confirming or found.in_sight == {device}
            if is_relied_on and (found.denying or not (found.is_borne_out(device) or is_plausible)):
                self._classifier.block(self._classifier.area.device_of == device, "frozen_data")
