"""Aligns the readings of all feeds by their stamps, and gives snapshots in time order."""

from wabp.measure.concentrator.timeline import Concentrator

__all__ = ["Concentrator"]
