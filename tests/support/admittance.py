"""A grid's admittance matrix, to compare with other tools'."""

import numpy as np

from wabp.grid.sequence import shunt_siemens, two_port


def admittance_pu(grid, *, with_loads_and_sources=False):
    """The positive sequence on 100 MVA, with the buses in the grid's order."""
    row = {bus: index for index, bus in enumerate(grid.bus)}
    siemens = np.zeros((len(row), len(row)), complex)
    for branch in grid.branch.values():
        if branch.in_service:
            ends = [row[bus] for bus in branch.buses]
            siemens[np.ix_(ends, ends)] += two_port(branch, grid)[1]
    for part in grid.shunts + (grid.loads + grid.sources) * with_loads_and_sources:
        siemens[row[part.bus], row[part.bus]] += shunt_siemens(part, grid)[1] * part.in_service
    kv = np.array([bus.vn_kv for bus in grid.buses])
    return siemens * np.outer(kv, kv) / 100


def voltages_pu(grid):
    """By bus: what the sources' EMFs drive."""
    currents = dict.fromkeys(grid.bus, 0j)
    for source in grid.sources:
        emf = source.emf_pu * np.exp(1j * np.radians(source.emf_deg)) * source.in_service
        currents[source.bus] += emf * shunt_siemens(source, grid)[1] * grid.bus[source.bus].vn_kv ** 2 / 100
    volts = np.linalg.solve(admittance_pu(grid, with_loads_and_sources=True), list(currents.values()))
    return dict(zip(grid.bus, volts, strict=True))
