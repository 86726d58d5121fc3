"""The errors that wabp raises."""

import difflib
from collections.abc import Iterable


class WabpError(Exception):
    """The root of every error that is the user's to mend. The command line prints it and exits with status 2."""


class InputError(WabpError):
    """A file or argument cannot be used. The message names the file, the place and the cause."""


def nearest_name(wrong: str, valid: Iterable[str]) -> str:
    """The end of a message about a name that does not exist: the likeliest one meant, or the choice."""
    by_folded = {name.casefold(): name for name in valid}
    if close := difflib.get_close_matches(wrong.casefold(), by_folded, n=1, cutoff=0.5):
        return f"did you mean '{by_folded[close[0]]}'?"
    names = list(by_folded.values())
    return "valid: " + (", ".join(names[:12]) or "none") + (", ..." if len(names) > 12 else "")


def some_names(names: Iterable[str], most: int = 12) -> str:
    """A list for a message, cut short where it is long."""
    listed = list(names)
    return ", ".join(listed[:most]) + (f" and {len(listed) - most} more" if len(listed) > most else "")


def printable(text: str) -> str:
    """The text with its control characters spelled out, so that a device's name cannot drive a terminal."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else char.encode("unicode_escape").decode() for char in text)
