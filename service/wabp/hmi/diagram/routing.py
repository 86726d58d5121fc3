"""Finds each branch a path of horizontal and vertical runs between busbars, on a lattice, by A* search."""

import heapq
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import TypeAlias

Node: TypeAlias = tuple[int, int]
_State: TypeAlias = tuple[int, int, int, int]  # a node, and the step that led to it

STUB = 2  # every branch leaves its busbar straight for this far, which makes room for its breaker
_BEND_COST = 2.5
_CROSSING_COST = 9.0
_LABEL_COST = 12.0
_BESIDE_COST = 0.35  # for each step alongside another branch
_OFF_CENTRE_COST = 0.1
_HASTE = 1.15  # overstating the distance left gives nearly as good a path much sooner
_SHORT = 30  # a longer branch is routed in more haste
_MAX_STEPS = 3000


@dataclass(frozen=True, slots=True)
class Bar:
    x: int
    y: int
    half: int  # branches may join this far to either side


class Router:
    """Paths may cross at right angles, but never share a run or a corner."""

    def __init__(self, bars: Iterable[Bar], labels: Iterable[Node]) -> None:
        self._blocked: set[Node] = set()
        for bar in bars:
            self._blocked.update((bar.x + x, bar.y + y) for x in range(-bar.half, bar.half + 1) for y in (-1, 0, 1))
            self._blocked.add((bar.x - bar.half - 1, bar.y))
        self._labels = set(labels)
        self._level: set[Node] = set()
        self._upright: set[Node] = set()

    def reserve(self, nodes: Iterable[Node]) -> None:
        self._blocked.update(nodes)

    def route(self, start: Bar, end: Bar) -> list[Node]:
        """The corners of the path, from a point on one busbar to a point on the other."""
        nodes = self._search(start, end)
        if nodes is None:
            return self._straight(start, end)
        corners = [nodes[0]]
        for before, node, after in zip(nodes, nodes[1:], nodes[2:], strict=False):
            if before[0] != after[0] and before[1] != after[1]:
                corners.append(node)
                self._blocked.add(node)
        for first, second in pairwise(nodes):
            (self._level if first[1] == second[1] else self._upright).update((first, second))
        return [*corners, nodes[-1]]

    def _ports(self, bar: Bar) -> list[_State]:
        """The free stubs, each as the state at its tip."""
        tips = ((bar.x + x, bar.y + STUB * side, 0, side) for x in range(-bar.half, bar.half + 1) for side in (-1, 1))
        return [tip for tip in tips if tip[:2] not in self._blocked and tip[:2] not in self._upright]

    def _search(self, start: Bar, end: Bar) -> list[Node] | None:
        blocked, level, upright, labels = self._blocked, self._level, self._upright, self._labels
        goals = {port[:2] for port in self._ports(end)}
        if not goals:
            return None
        end_x, end_y, half = end.x, end.y, end.half
        haste = _HASTE + min(max(abs(start.x - end_x) + abs(start.y - end_y) - _SHORT, 0) / _SHORT, 1)
        came_from: dict[_State, _State | None] = {}
        queue: list[tuple[float, float, _State, _State | None]] = []

        def offer(state: _State, cost: float, previous: _State | None) -> None:
            x, y, _, step_y = state
            node = (x, y)
            if step_y:
                cost += _CROSSING_COST * (node in level) + _BESIDE_COST * (
                    (x - 1, y) in upright or (x + 1, y) in upright
                )
            else:
                cost += _CROSSING_COST * (node in upright) + _BESIDE_COST * ((x, y - 1) in level or (x, y + 1) in level)
            cost += _LABEL_COST * (node in labels)
            across = max(abs(x - end_x) - half, 0)
            left = across + abs(y - end_y) + _BEND_COST * ((1 if across else 0) + (1 if step_y and across else 0))
            heapq.heappush(queue, (cost + haste * left, cost, state, previous))

        for port in self._ports(start):
            offer(port, _OFF_CENTRE_COST * abs(port[0] - start.x), None)
        while queue and len(came_from) < _MAX_STEPS:
            _, cost, state, previous = heapq.heappop(queue)
            if state in came_from:
                continue
            came_from[state] = previous
            x, y, step_x, step_y = state
            if y == end_y and abs(x - end_x) <= half:
                return self._trace(state, came_from, start, end)
            may_turn = (x, y) not in level and (x, y) not in upright
            for to_x, to_y in ((step_x, step_y), (step_y, step_x), (-step_y, -step_x))[: 3 if may_turn else 1]:
                node = (x + to_x, y + to_y)
                onward = cost + (1 if to_x == step_x else 1 + _BEND_COST)
                if (x, y) in goals and y + STUB * to_y == end_y:
                    offer((x, end_y, 0, to_y), onward + 1 + _OFF_CENTRE_COST * abs(x - end_x), state)
                elif node not in blocked and node not in (upright if to_y else level):
                    offer((*node, to_x, to_y), onward, state)
        return None

    @staticmethod
    def _trace(last: _State, came_from: dict[_State, _State | None], start: Bar, end: Bar) -> list[Node]:
        nodes = [last[:2]]
        while (previous := came_from[last]) is not None:
            nodes.append(previous[:2])
            last = previous
        return [(last[0], start.y), *reversed(nodes)]

    def _straight(self, start: Bar, end: Bar) -> list[Node]:
        """For a branch that is too long or too hemmed in to route: two stubs and the direct line between them."""
        tips = []
        for bar, other in ((start, end), (end, start)):
            ports = [port[:2] for port in self._ports(bar)] or [(bar.x, bar.y - STUB), (bar.x, bar.y + STUB)]
            tips.append(min(ports, key=lambda port: abs(port[0] - other.x) + 3 * abs(port[1] - other.y)))
        self._blocked.update(tips)
        return [(tips[0][0], start.y), *tips, (tips[1][0], end.y)]
