"""Finds which records show the same disturbance at both ends of a line, and examines each disturbance once."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import product

import numpy as np

from wabp.config import Setup
from wabp.locate.records.findings import Finding, Passage
from wabp.locate.records.pair import Pair
from wabp.locate.records.single import examine_end
from wabp.locate.records.survey import Disturbance
from wabp.locate.records.terminal import Terminal
from wabp.timestamps import SECOND_NS

_MAX_TRIES_APART = 400  # for each line, of disturbances whose stamps differ
_CLOSE_NS = 2 * SECOND_NS
_MAX_MISFIT_CLOSE, _MAX_MISFIT_APART = 25, 1.5  # the further apart the stamps, the more the data must prove


@dataclass
class Examination:
    pairs: list[tuple[Pair, int]] = field(default_factory=list)  # each with the inception that joined it
    findings: list[Finding] = field(default_factory=list)
    passages: list[Passage] = field(default_factory=list)


def examine(setup: Setup, terminals: Sequence[Terminal]) -> Examination:
    result = Examination()
    by_line: dict[str, list[Terminal]] = {}
    for terminal in terminals:
        by_line.setdefault(terminal.line.id, []).append(terminal)
    for its_terminals in by_line.values():
        if its_terminals[0].line.shunt_compensator_km is None:
            _Line(setup, its_terminals, result).examine()
    return result


class _Line:
    def __init__(self, setup: Setup, terminals: list[Terminal], result: Examination) -> None:
        self._setup, self._terminals, self._result = setup, terminals, result
        self._taken: set[tuple[int, Disturbance]] = set()  # by the survey's identity
        self._outcomes: dict[tuple[Pair, Disturbance], Finding | Passage | None] = {}

    def examine(self) -> None:
        for pair, anchor in self._pairs():
            self._result.pairs.append((pair, anchor.inception_ns))
            self._examine_pair(pair)
        for terminal in self._terminals:
            burning_until_ns = 0.0
            for disturbance in terminal.survey.disturbances:
                if self._is_free(terminal, disturbance) and disturbance.inception_ns > burning_until_ns:
                    finding = examine_end(self._setup, terminal, disturbance, self._idle_end(terminal, disturbance))
                    burning_until_ns = self._keep(finding)

    def _pairs(self) -> Iterator[tuple[Pair, Disturbance]]:
        near, far = (
            [(t, seen) for t in self._terminals if t.end == end for seen in t.survey.disturbances] for end in (0, 1)
        )
        unproven, tries = [], 0
        for (first, seen), (second, also) in sorted(product(near, far), key=lambda both: _apart_ns(*both)):
            lead_ns = also.inception_ns - seen.inception_ns
            same_time = abs(lead_ns) < first.survey.cycle_ns / 2
            if not (self._is_free(first, seen) and self._is_free(second, also)):
                continue
            if (tries := tries + (not same_time)) > _MAX_TRIES_APART:
                break
            if (pair := Pair(self._setup, (first, second), lead_ns).aligned(seen, same_time)) is None:
                continue
            # One fault begins at the same point on the wave at both ends.
            if abs(lead_ns) > _CLOSE_NS and abs(pair.lead_ns - lead_ns) > first.survey.cycle_ns / 5:
                continue
            open_end = pair.open_end(seen) is not None
            outcome = None if open_end else self._outcome(pair, seen)
            most = np.inf if same_time else _MAX_MISFIT_CLOSE if abs(lead_ns) < _CLOSE_NS else _MAX_MISFIT_APART
            if isinstance(outcome, Passage) or (outcome and outcome.misfit < most) or (open_end and same_time):
                yield pair, seen
            elif same_time:
                unproven.append((pair, seen, also))
        for pair, seen, also in unproven:
            if self._is_free(pair.ends[0], seen) and self._is_free(pair.ends[1], also):
                yield pair, seen

    def _examine_pair(self, pair: Pair) -> None:
        leads_ns = 0, pair.lead_ns
        sightings = [
            (seen.shifted(-lead_ns), end, seen)
            for end, lead_ns in zip(pair.ends, leads_ns, strict=True)
            for seen in end.survey.disturbances
        ]
        judged_until_ns = 0.0
        for seen, end, own in sorted(sightings, key=lambda sighting: sighting[0].inception_ns):
            if seen.inception_ns > judged_until_ns:
                if pair.states(seen) is None:
                    continue
                outcome: Finding | Passage | None
                if (idle := pair.open_end(seen)) is None:
                    outcome = self._outcome(pair, seen)
                else:
                    feeding = seen.shifted(leads_ns[1 - idle])
                    outcome = examine_end(self._setup, pair.ends[1 - idle], feeding, pair.ends[idle])
                until_ns = self._keep(outcome) - (pair.lead_ns if idle == 0 else 0)
                judged_until_ns = max(until_ns, seen.inception_ns + 2 * end.survey.cycle_ns)
            self._taken.add((id(end.survey), own))

    def _outcome(self, pair: Pair, seen: Disturbance) -> Finding | Passage | None:
        if (pair, seen) not in self._outcomes:
            self._outcomes[pair, seen] = pair.examine(seen)
        return self._outcomes[pair, seen]

    def _keep(self, outcome: Finding | Passage | None) -> float:
        """Gives the time until which further disturbances belong to it."""
        if isinstance(outcome, Finding):
            self._result.findings.append(outcome)
            return outcome.ended_ns + 2 * outcome.terminals[0].survey.cycle_ns if outcome.ended_ns else np.inf
        if outcome:
            self._result.passages.append(outcome)
        return 0

    def _is_free(self, terminal: Terminal, disturbance: Disturbance) -> bool:
        return (id(terminal.survey), disturbance) not in self._taken

    def _idle_end(self, terminal: Terminal, disturbance: Disturbance) -> Terminal | None:
        """The far end, if its record covers the time and it carries no current from first to last."""
        for far in self._terminals:
            waveform = far.survey.waveform
            covers = waveform.start_ns < disturbance.inception_ns < waveform.end_ns - 2 * far.survey.cycle_ns
            if (
                far.end != terminal.end
                and covers
                and np.nanmax(np.abs(far.currents), initial=0) < far.least_amperes / 3
            ):
                return far
        return None


def _apart_ns(near: tuple[Terminal, Disturbance], far: tuple[Terminal, Disturbance]) -> int:
    return abs(near[1].inception_ns - far[1].inception_ns)
