"""Adds the records' locations and alarms to the engine's events."""

from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

from wabp.events import (
    Alarm,
    BusCandidate,
    Candidate,
    Cleared,
    Event,
    LineCandidate,
    LineFit,
    LineSelected,
    Location,
    Pickup,
    ZoneSelected,
    derived_id,
)
from wabp.grid.model import Line
from wabp.grid.zones import Zones
from wabp.locate.records import remarks
from wabp.locate.records.clocks import claims_sync
from wabp.locate.records.findings import Finding, Passage, Remark
from wabp.locate.records.pairing import Examination, examine
from wabp.locate.records.survey import Survey
from wabp.locate.records.terminal import terminals_of
from wabp.measure.metering import Metering
from wabp.timestamps import SECOND_NS, from_iso, to_iso

_SAME_FAULT_CYCLES = 2.5
_REPORTED_WITHIN_CYCLES = 6
_AFTERMATH_NS = SECOND_NS // 2
_POOR_MISFIT = 9


class RecordRefiner:
    def __init__(
        self,
        metering: Metering,
        zones: Zones,
        offsets_ns: Mapping[Survey, int],
        admitted: Iterable[Survey],
        notes: Iterable[Remark],
    ) -> None:
        """offsets_ns has every record, with what was taken off its stamps. The engine saw those that are admitted."""
        self._metering, self._zones, self._offsets_ns = metering, zones, offsets_ns
        self._admitted, self._notes = set(admitted), list(notes)
        self._cycle_ns = SECOND_NS / metering.setup.grid.frequency_hz
        self._moves_ns: dict[Survey, int] = {}  # from a record's clock to a better one

    def refine(self, events: Sequence[Event]) -> list[Event]:
        found = examine(self._metering.setup, list(terminals_of(list(self._offsets_ns), self._metering)))
        notes = [*self._join_clocks(found), *self._notes]
        findings = [self._retimed(finding) for finding in found.findings]
        passages = [p._replace(inception_ns=p.inception_ns + self._moves_ns.get(p.survey, 0)) for p in found.passages]
        added: list[Event] = []
        for incident in self._incidents(findings):
            for finding in _best_of(incident):
                added += self._report(finding, [*events, *added], passages)
                if finding.misfit > _POOR_MISFIT:
                    message = f"The records fit line {finding.line.id} poorly: check its constants and the ratios."
                    notes.append(Remark(finding.seen_until_ns, "poor_fit", None, message))
        located = [event for event in (*events, *added) if isinstance(event, Location)]
        strays = dict(self._strays(found, events))
        notes += [*strays.values(), *self._unlocated(located, passages, but=strays.keys())]
        alarms = {
            note[1:]: Alarm.at(
                note.time_ns, reason=note.reason, active=True, device=note.device, message=note.message
            ).model_copy(update={"id": derived_id(*note)})
            for note in notes
        }
        return sorted([*added, *alarms.values()], key=lambda event: event.time)

    def _join_clocks(self, found: Examination) -> Iterator[Remark]:
        """The clock that is believed most spreads from line to line."""

        def credit(survey: Survey) -> tuple[bool, int]:
            return survey in self._admitted, {True: 2, None: 1, False: 0}[claims_sync(survey)]

        waiting = sorted(found.pairs, key=lambda item: max(credit(end.survey) for end in item[0].ends), reverse=True)
        self._moves_ns = dict.fromkeys(self._admitted, 0)
        while waiting:
            joined = (item for item in waiting if any(end.survey in self._moves_ns for end in item[0].ends))
            pair, at_ns = item = next(joined, waiting[0])
            waiting.remove(item)
            near, far = surveys = [end.survey for end in pair.ends]
            suspect = int((near in self._moves_ns, credit(near)) >= (far in self._moves_ns, credit(far)))
            move_ns = self._moves_ns.setdefault(surveys[1 - suspect], 0)
            self._moves_ns.setdefault(surveys[suspect], move_ns + (-pair.lead_ns if suspect else pair.lead_ns))
            yield from remarks.about_pair(pair, at_ns + self._moves_ns[near], suspect, self._offsets_ns)

    def _retimed(self, finding: Finding) -> Finding:
        move_ns = self._moves_ns.get(finding.terminals[0].survey, 0)
        return replace(
            finding,
            inception_ns=finding.inception_ns + move_ns,
            seen_until_ns=finding.seen_until_ns + move_ns,
            ended_ns=finding.ended_ns and finding.ended_ns + move_ns,
        )

    def _is_same_time(self, first_ns: int, second_ns: int) -> bool:
        return abs(first_ns - second_ns) < _SAME_FAULT_CYCLES * self._cycle_ns

    def _incidents(self, findings: Sequence[Finding]) -> list[list[Finding]]:
        incidents: list[list[Finding]] = []
        for finding in sorted(findings, key=lambda finding: finding.inception_ns):
            if not (incidents and self._is_same_time(incidents[-1][0].inception_ns, finding.inception_ns)):
                incidents.append([])
            incidents[-1].append(finding)
        return incidents

    def _is_about(self, event: Event, inception_ns: int) -> bool:
        if isinstance(event, Location) and event.inception:
            return self._is_same_time(from_iso(event.inception), inception_ns)
        cycles = (event.time_ns - inception_ns) / self._cycle_ns
        return isinstance(event, Pickup | Location) and -_SAME_FAULT_CYCLES < cycles < _REPORTED_WITHIN_CYCLES

    def _report(self, finding: Finding, events: Sequence[Event], passages: Sequence[Passage]) -> Iterator[Event]:
        line, sure = finding.line.id, finding.beyond_bus is None
        about = [e for e in events if isinstance(e, Pickup | Location) and self._is_about(e, finding.inception_ns)]
        standing = {event.fault_id: event for event in about if isinstance(event, Location)}
        if standing and (len(finding.terminals) == 1 or not sure):
            # One end knows less than the engine, and can only choose among the engine's candidates.
            candidates = [c for event in standing.values() for c in event.candidates if isinstance(c, LineCandidate)]
            if not sure or any(e.line for e in standing.values()) or all(c.line != line for c in candidates):
                return
        sound = {p.line.id for p in passages if self._is_same_time(p.inception_ns, finding.inception_ns)}
        ids = [fault_id for fault_id, event in standing.items() if event.line == line]
        ids += [fault_id for fault_id, event in standing.items() if event.line is None or event.line in sound]
        ids += [event.fault_id for event in about if event.fault_id not in standing]
        # An engine that missed the start may have taken the breakers' opening for the fault.
        late_ns = range(finding.inception_ns, (finding.ended_ns or 0) + round(_REPORTED_WITHIN_CYCLES * self._cycle_ns))
        ids += [e.fault_id for e in events if isinstance(e, Location) and e.line == line and e.time_ns in late_ns]
        fault_id = ids[0] if ids else derived_id("fault", finding.inception_ns, line)
        known = [event for event in events if getattr(event, "fault_id", None) == fault_id]
        time_ns = max([finding.seen_until_ns, *(event.time_ns for event in known if isinstance(event, Location))])
        yield from self._preamble(finding, time_ns, fault_id, known)
        yield _location(finding, time_ns, fault_id)
        ended_ns = finding.ended_ns if len(finding.terminals) == 2 and sure else None
        if ended_ns and not any(isinstance(event, Cleared) for event in known):
            duration_ms = round((ended_ns - finding.inception_ns) / 1e6, 1)
            yield Cleared.at(max(ended_ns, time_ns), fault_id=fault_id, line=line, duration_ms=duration_ms)

    def _preamble(self, finding: Finding, time_ns: int, fault_id: str, known: Sequence[Event]) -> Iterator[Event]:
        """The events that lead to a location, where the engine gave none."""
        line = finding.line.id
        for terminal in finding.terminals:
            if not any(isinstance(event, Pickup) and event.device == terminal.name for event in known):
                device = terminal.survey.device
                keys = {"device": device.name, "bus": device.bus, "phases": finding.fault_type}
                yield Pickup.at(time_ns, fault_id=fault_id, directions={line: "forward"}, **keys)
        zone = self._zones.of_branch[line]
        zones = [event.lines for event in known if isinstance(event, ZoneSelected)]
        if not zones or line not in zones[-1]:
            yield ZoneSelected.at(time_ns, fault_id=fault_id, zone=zone.name, lines=zone.lines)
        lines = [event.line for event in known if isinstance(event, LineSelected)]
        if finding.beyond_bus is None and lines[-1:] != [line]:
            yield LineSelected.at(time_ns, fault_id=fault_id, line=line, zone=zone.name)

    def _strays(self, found: Examination, events: Sequence[Event]) -> Iterator[tuple[Survey, Remark]]:
        paired = {end.survey for pair, _ in found.pairs for end in pair.ends}
        sightings = {survey: seen for survey in self._offsets_ns if (seen := remarks.sighting_of(survey))}
        others = [
            remarks.Sighting("the engine", from_iso(event.inception), event.fault_type)
            for event in events
            if isinstance(event, Location) and event.inception
        ]
        loose = [survey for survey in sightings if survey not in paired and survey not in self._admitted]
        others += [seen for survey, seen in sightings.items() if survey not in loose]
        for survey in sorted(loose, key=lambda survey: not claims_sync(survey)):
            own = [seen.inception_ns for each, seen in sightings.items() if each.device is survey.device]

            def was_recorded(time_ns: int, own: list[int] = own) -> bool:
                return any(abs(time_ns - each_ns) < 1.5 * self._cycle_ns for each_ns in own)

            offset_ns = self._offsets_ns[survey]
            # A record of a line's other end has been compared in full, and is of another fault.
            tried = {s.device.name for s in sightings if s.device.currents.keys() & survey.device.currents.keys()}
            rest = [
                other
                for other in others
                if other.name not in tried or self._is_same_time(other.inception_ns, sightings[survey].inception_ns)
            ]
            if note := remarks.about_stray(sightings[survey], offset_ns, rest, self._cycle_ns, was_recorded):
                yield survey, note
            else:
                others.append(sightings[survey])

    def _unlocated(
        self, located: Sequence[Location], passages: Sequence[Passage], but: Container[Survey]
    ) -> Iterator[Remark]:
        """Says why a record's first disturbance has no location."""
        told = [event.time_ns for event in located]
        for survey in self._offsets_ns:
            if not survey.disturbances or survey in but:
                continue
            at_ns = survey.disturbances[0].inception_ns + self._moves_ns.get(survey, 0)
            # A distant station may notice only the breakers' opening.
            if any(abs(at_ns - other_ns) < _AFTERMATH_NS for other_ns in told):
                continue
            told.append(at_ns)
            if through := [passage for passage in passages if self._is_same_time(passage.inception_ns, at_ns)]:
                most = max(through, key=lambda passage: passage.amperes)
                where = f": its cause lies at or beyond bus {most.beyond_bus}" if most.beyond_bus else ""
                message = f"A change of {most.amperes:,.0f} A only passed through line {most.line.id}{where}."
                message += "" if most.polarity_shown else " The load was too small to rule out a reversed CT."
                yield Remark(at_ns, "passed_through", None, message)
            else:
                why = _why_not(survey, self._metering.setup.grid.line)
                message = f"{survey.device.name} recorded a disturbance that is not located: {why}."
                yield Remark(at_ns, "not_located", survey.device.name, message)


def _why_not(survey: Survey, lines: Mapping[str, Line]) -> str:
    metered = [lines[branch] for branch in survey.device.currents if branch in lines]
    if not (survey.has_voltage and metered):
        return "that needs a line's voltages and currents in one record"
    if any(line.shunt_compensator_km is not None for line in metered):
        return "a line with a compensator needs synchronised records of both ends"
    return "it is not on this device's lines, is beyond the resistive reach, or has under a cycle of samples"


def _best_of(incident: Sequence[Finding]) -> list[Finding]:
    """One for each line that both ends show to be faulted; failing that, the likeliest that one end shows."""
    ranked = sorted(
        incident, key=lambda f: (f.beyond_bus is not None, -len(f.terminals), f.interval[1] - f.interval[0])
    )
    best: dict[str, Finding] = {}
    for finding in ranked:
        best.setdefault(finding.line.id, finding)
    if both_ends := [finding for finding in best.values() if len(finding.terminals) == 2 and not finding.beyond_bus]:
        return both_ends
    first, *rest = best.values()
    if rivals := [finding for finding in rest if not finding.beyond_bus]:
        return [replace(first, beyond_bus=first.line.buses[1 - first.terminals[0].end], rivals=tuple(rivals))]
    return [first if not first.beyond_bus else max(best.values(), key=lambda finding: finding.probability)]


def _location(finding: Finding, time_ns: int, fault_id: str) -> Location:
    line, named, distance = finding.line, finding.beyond_bus is None, round(finding.distance, 5)
    share = 1 if named else finding.probability / (1 + len(finding.rivals))
    candidates: list[Candidate] = [
        LineCandidate(line=each.line.id, distance=round(each.distance, 5), probability=round(share, 4))
        for each in (finding, *finding.rivals)
    ]
    if finding.beyond_bus and not finding.rivals:
        candidates.append(BusCandidate(bus=finding.beyond_bus, probability=round(1 - share, 4)))
    return Location.at(
        time_ns,
        fault_id=fault_id,
        line=line.id if named else None,
        distance=distance if named else None,
        distance_km=round(distance * line.length_km, 4) if named else None,
        interval=tuple(round(end, 5) for end in finding.interval) if named else None,
        fault_type=finding.fault_type,
        resistance_ohm=None if finding.resistance_ohm is None else round(finding.resistance_ohm, 2),
        method=finding.method,
        candidates=sorted(candidates, key=lambda candidate: -candidate.probability),
        inception=to_iso(finding.inception_ns),
        fits=[LineFit(line=line.id, distance=distance, misfit=round(finding.misfit, 2))] * (len(finding.terminals) - 1),
    )
