"""The `location` event for a verdict."""

from collections.abc import Sequence

from wabp.events import BusCandidate, Candidate, LineCandidate, LineFit, Location, TransformerCandidate
from wabp.locate.verdict import Suspect, Verdict
from wabp.timestamps import to_iso


def location(
    time_ns: int, fault_id: str, inception_ns: int, verdict: Verdict, listed: Sequence[Suspect], named: Suspect | None
) -> Location:
    grid = verdict.case.view.metering.setup.grid
    distance = round(named.distance, 5) if named else None
    alone = listed[0] if len(listed) == 1 else named
    return Location.at(
        time_ns,
        fault_id=fault_id,
        line=named.element.id if named else None,
        distance=distance,
        distance_km=round(named.distance * grid.line[named.element.id].length_km, 4) if named else None,
        interval=tuple(round(end, 5) for end in named.interval) if named else None,
        fault_type=verdict.fault_type,
        resistance_ohm=round(alone.resistance_ohm, 2) if alone and verdict.fault_type == alone.fit.kind.name else None,
        method=verdict.method,
        candidates=[_candidate(suspect) for suspect in listed],
        inception=to_iso(inception_ns),
        fits=_fits(verdict),
        compensation=verdict.compensation if named else None,
        dropped=verdict.dropped,
        corrected=verdict.corrected if named else [],
    )


def describe(suspects: Sequence[Suspect]) -> str:
    return " or ".join(f"{suspect.element.kind} {suspect.element.id}" for suspect in suspects)


def _candidate(suspect: Suspect) -> Candidate:
    element, probability = suspect.element, round(suspect.probability, 4)
    if element.kind == "bus":
        return BusCandidate(bus=element.id, probability=probability)
    if element.kind == "transformer":
        return TransformerCandidate(transformer=element.id, probability=probability)
    return LineCandidate(line=element.id, distance=round(suspect.distance, 5), probability=probability)


def _fits(verdict: Verdict) -> list[LineFit]:
    """Of the lines that were examined, and then of the best that the screen turned away."""
    examined = {
        suspect.element.id: LineFit(
            line=suspect.element.id, distance=round(suspect.distance, 4), misfit=round(suspect.misfit, 2)
        )
        for suspect in verdict.suspects
        if suspect.element.kind == "line"
    }
    return [*examined.values(), *(fit for fit in verdict.screened if fit.line not in examined)]
