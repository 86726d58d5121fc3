"""Alarms that begin once and end once."""

from wabp.events import Alarm, Emit


class Alarms:
    def __init__(self, emit: Emit) -> None:
        self._emit = emit
        self._standing: dict[tuple[str, str | None, str | None], str] = {}

    def begin(
        self, time_ns: int, reason: str, message: str, device: str | None = None, fault_id: str | None = None
    ) -> None:
        if (reason, device, fault_id) not in self._standing:
            self._standing[reason, device, fault_id] = message
            self._emit(Alarm.at(time_ns, reason=reason, active=True, message=message, device=device, fault_id=fault_id))

    def end(self, time_ns: int, reason: str, device: str | None = None, fault_id: str | None = None) -> None:
        if (message := self._standing.pop((reason, device, fault_id), None)) is not None:
            keys = {"reason": reason, "device": device, "fault_id": fault_id}
            self._emit(Alarm.at(time_ns, active=False, message=f"Ended: {message}", **keys))

    def end_for_fault(self, time_ns: int, fault_id: str) -> None:
        for key in [key for key in self._standing if key[2] == fault_id]:
            self.end(time_ns, *key)

    def end_all(self, time_ns: int) -> None:
        for key in list(self._standing):
            self.end(time_ns, *key)
