"""Tables as plain text, which stays the same in a terminal, a pipe or a file."""

import textwrap
from collections.abc import Sequence

import click
from rich.console import Console
from rich.status import Status

from wabp.errors import printable

MOST_ROWS = 60
_WIDTH = 118


def working(what: str) -> Status:
    """A spinner on standard error, if that is a terminal."""
    return Console(stderr=True).status(what)


def say(text: str = "", indent: int = 0, bold: bool = False) -> None:
    """One paragraph. Its further lines are indented by two more."""
    for line in _wrapped(printable(text), _WIDTH - indent, "  "):
        click.secho(" " * indent + line, bold=bold or None)


def table(headings: Sequence[str], rows: Sequence[Sequence[str]], whole: bool) -> None:
    """The last column is wrapped. Unless whole, a long table is cut short."""
    shown = [[printable(cell) for cell in row] for row in (headings, *(rows if whole else rows[:MOST_ROWS]))]
    widths = [max(len(row[column]) for row in shown) for column in range(len(headings) - 1)]
    for row in shown:
        start = "  " + "".join(f"{cell:{width}}  " for cell, width in zip(row, widths, strict=False))
        for line in _wrapped(row[-1], max(_WIDTH - len(start), 40)):
            click.echo((start + line).rstrip())
            start = " " * len(start)
    if left := len(rows) + 1 - len(shown):
        click.echo(f"  ... and {left:,} more; --all shows them")


def _wrapped(text: str, width: int, later: str = "") -> list[str]:
    return textwrap.wrap(text, width, subsequent_indent=later, break_on_hyphens=False, break_long_words=False) or [""]
