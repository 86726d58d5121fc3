"""The journal file: every event, and the measurements around each fault with the setup then in force."""

from wabp.journal.reader import Fault, Journal

__all__ = ["Fault", "Journal"]
