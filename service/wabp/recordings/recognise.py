"""Sorts files into kinds of recording by their content."""

import importlib
import stat
from collections.abc import Iterable, Iterator
from pathlib import Path

from wabp.errors import InputError
from wabp.recordings.base import HEAD_BYTES, Recordings

# Each is a module of wabp.recordings and its subclass of Recordings.
_KINDS = [
    ("journal", "JournalRecordings"),
    ("pmu", "PmuRecordings"),
    ("iec61850", "ProcessBusRecordings"),
    ("comtrade", "ComtradeRecordings"),
]


def open_recordings(paths: Iterable[Path | str]) -> list[Recordings]:
    """One for each kind among the files. Raises InputError for a file of no known kind."""
    files: dict[type[Recordings], list[Path]] = {kind: [] for kind in _kinds()}
    for path in {Path(path).resolve(): Path(path) for path in paths}.values():
        head = _head(path)
        kinds = [kind for kind in files if kind.recognises(path, head)]
        if not kinds:
            raise InputError(f"{path}: holds none of: " + "; ".join(kind.description for kind in files))
        for kind in kinds:
            files[kind].append(path)
    opened = [kind(paths) for kind, paths in files.items() if paths]
    for recordings in opened:
        recordings.others = [other for other in opened if other is not recordings]
    return opened


def _kinds() -> Iterator[type[Recordings]]:
    for module, name in _KINDS:
        yield getattr(importlib.import_module(f"wabp.recordings.{module}"), name)


def _head(path: Path) -> bytes:
    try:
        mode = path.stat().st_mode
        if not stat.S_ISREG(mode):
            raise InputError(
                f"{path}: " + ("is a folder; name the files in it" if stat.S_ISDIR(mode) else "not a file")
            )
        with path.open("rb") as file:
            head = file.read(HEAD_BYTES)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if not head:
        raise InputError(f"{path}: the file is empty")
    return head
