"""What a stream holds, for telling the user of devices that the config names and no stream has."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TypeAlias

from wabp.measure.snapshot import Notice, Reading

_MAX_LISTED = 40


@dataclass(frozen=True, slots=True)
class Offer:
    """A stream has described itself."""

    input: str
    time_ns: int
    stations: tuple[str, ...]
    devices: frozenset[int]  # those of the config that it has


Delivery: TypeAlias = Reading | Notice | Offer  # what a pipeline takes


def listing(names: Iterable[str]) -> str:
    unique = list(dict.fromkeys(names))
    more = f" and {len(unique) - _MAX_LISTED:,} more" if len(unique) > _MAX_LISTED else ""
    return (", ".join(unique[:_MAX_LISTED]) or "none") + more
