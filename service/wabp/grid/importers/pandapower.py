"""pandapower's JSON files. They are read as plain data, so pandapower need not be installed."""

import cmath
import json
import math
import re
from collections import Counter
from dataclasses import dataclass
from typing import Any

from wabp.errors import InputError
from wabp.grid.importers.case import (
    Case,
    CaseBranch,
    CaseBus,
    CaseDraw,
    CaseMachine,
    impedance_of,
    star_legs,
)

_LEFT_OUT = (
    *("dcline", "line_dc", "vsc", "svc", "ssc", "tcsc"),
    *("motor", "storage", "asymmetric_load", "asymmetric_sgen"),
)
_SIDES = ("hv", "mv", "lv")
_SWITCHED = {"l": "line", "t": "trafo", "t3": "trafo3w"}


@dataclass
class _Row:
    place: str
    index: int
    values: dict[str, Any]
    name: str | None = None  # only where it can serve as an id

    def optional(self, key: str) -> float | None:
        value = self.values.get(key)
        if value is not None and not isinstance(value, int | float):
            raise InputError(f"{self.place}: {key} should be a number, and is {str(value)[:40]!r}")
        return float(value) if value is not None and abs(value) < 1e30 else None

    def number(self, key: str, default: float | None = None) -> float:
        if (value := self.optional(key)) is not None:
            return value
        if default is None:
            raise InputError(f"{self.place}: {key} has no value")
        return default

    def positive(self, key: str, default: float | None = None) -> float:
        if (value := self.number(key, default)) <= 0:
            raise InputError(f"{self.place}: {key} must be above 0")
        return value

    def pair(self, real: str, imaginary: str) -> complex:
        return complex(self.number(real, 0), self.number(imaginary, 0))

    @property
    def in_service(self) -> bool:
        return bool(self.number("in_service", 1))


def read_pandapower(case: Case, text: str) -> None:
    try:
        net = json.loads(text)["_object"]
        reader = _Net(case, json.loads(net) if isinstance(net, str) else net)
    except json.JSONDecodeError as error:
        raise InputError(f"{case.path}:{error.lineno}: not valid JSON: {error.msg}") from None
    except (KeyError, TypeError, ValueError, AttributeError, RecursionError):
        raise InputError(f"{case.path}: not laid out as pandapower's to_json writes a net") from None
    reader.read()


class _Net:
    def __init__(self, case: Case, net: dict[str, Any]) -> None:
        self.case = case
        used = ("bus", "switch", "impedance", "ext_grid", "gen", "sgen", "load", "shunt", "ward", "xward")
        self.tables = {key: self._table(net, key) for key in (*used, *_SWITCHED.values(), *_LEFT_OUT)}
        head = _Row(str(case.path), 0, net)
        case.frequency_hz, case.base_mva = head.optional("f_hz"), 100.0
        self.buses: dict[float, CaseBus] = {}
        self.opened: set[tuple[str, float, float]] = set()

    def _table(self, net: dict[str, Any], key: str) -> list[_Row]:
        if key not in net:
            return []
        frame = json.loads(net[key]["_object"])
        return [
            _Row(f"{self.case.path}: {key} {index}", int(index), dict(zip(frame["columns"], values, strict=True)))
            for index, values in zip(frame["index"], frame["data"], strict=True)
        ]

    def read(self) -> None:
        tables = self.tables
        self._name("bus")
        self._name(*_SWITCHED.values(), "impedance", "ext_grid", "gen", "sgen")
        self._buses_and_switches()
        # Nets converted from per-unit cases hold each line's pi equivalent as if it were 1 km long.
        has_lengths = any(row.number("length_km") != 1 for row in tables["line"])
        for row in tables["line"]:
            self._line(row, has_lengths)
        for row in tables["trafo"]:
            self._two_windings(row)
        for row in tables["trafo3w"]:
            self._three_windings(row)
        for row in tables["impedance"]:
            self._impedance(row)
        for key in ("ext_grid", "gen", "sgen"):
            for row in tables[key]:
                self._machine(key, row)
        self._draws()
        for key in _LEFT_OUT:
            for row in tables[key]:
                self.case.note(f"The table {key} is left out", str(row.values.get("name") or row.index))

    def _name(self, *keys: str) -> None:
        """A table's names become its ids if every row has one of its own."""
        names = {key: [_text(row.values.get("name")) for row in self.tables[key]] for key in keys}
        counts = Counter(name for table in names.values() for name in table)
        for key in keys:
            if all(name and counts[name] == 1 for name in names[key]):
                for row, name in zip(self.tables[key], names[key], strict=True):
                    row.name = name

    def _bus(self, row: _Row, key: str) -> CaseBus:
        if row.number(key) not in self.buses:
            raise InputError(f"{row.place}: there is no bus {row.number(key):g}")
        return self.buses[row.number(key)]

    def _buses_and_switches(self) -> None:
        case = self.case
        for row in self.tables["bus"]:
            bus = CaseBus(row.place, row.name or str(row.index), row.positive("vn_kv"), _text(row.values.get("name")))
            bus.in_service, bus.position = row.in_service, _position(row.values.get("geo"))
            case.add_bus(bus)
            self.buses[row.index] = bus
        members = {bus.id: [index] for index, bus in self.buses.items()}
        couplers = []
        for row in self.tables["switch"]:
            kind, is_closed = str(row.values.get("et")), bool(row.number("closed", 1))
            if kind != "b":
                if not is_closed:
                    self.opened.add((_SWITCHED.get(kind, kind), row.number("element"), row.number("bus")))
                continue
            kept, gone = sorted((self._bus(row, "bus"), self._bus(row, "element")), key=lambda bus: members[bus.id][0])
            if not is_closed or row.number("z_ohm", 0) > 0:
                couplers.append(row)
            elif kept is not gone and kept.in_service and gone.in_service:
                case.note("Buses joined by a closed switch become one", f"{gone.id} into {kept.id}")
                self.buses |= dict.fromkeys(members[gone.id], kept)
                members[kept.id] += members.pop(gone.id)
                del case.buses[gone.id]
        for row in couplers:
            near, far = self._bus(row, "bus"), self._bus(row, "element")
            z = row.number("z_ohm", 0) * (2 + 1j) / math.sqrt(5) / case.base_ohm(near)  # pandapower's R/X of 2
            coupler = CaseBranch(row.place, near.id, far.id, z, kind="impedance")
            coupler.in_service = bool(row.number("closed", 1))
            case.branches.append(coupler)

    def _is_closed(self, table: str, row: _Row, *keys: str) -> bool:
        if any((table, row.index, row.number(key)) in self.opened for key in keys):
            self.case.note("A branch with an open switch is taken as out of service", f"{table} {row.index}")
            return False
        return row.in_service

    def _line(self, row: _Row, has_lengths: bool) -> None:
        near, far = self._bus(row, "from_bus"), self._bus(row, "to_bus")
        length_km, circuits = row.positive("length_km"), row.positive("parallel", 1)
        per_ohm = length_km / self.case.base_ohm(near)
        per_siemens = length_km * self.case.base_ohm(near)
        per_nanofarad = 2e-9 * math.pi * self.case.hertz() * per_siemens
        if circuits not in range(1, 101):
            raise InputError(f"{row.place}: parallel should be a whole number up to 100")
        for circuit in range(1, int(circuits) + 1):
            z = complex(row.number("r_ohm_per_km"), row.number("x_ohm_per_km")) * per_ohm
            branch = CaseBranch(row.place, near.id, far.id, z, row.number("c_nf_per_km") * per_nanofarad)
            branch.id = row.name and row.name + f"_{circuit}" * (circuit > 1)
            branch.in_service = self._is_closed("line", row, "from_bus", "to_bus")
            branch.from_shunt = branch.to_shunt = row.number("g_us_per_km", 0) * 0.5e-6 * per_siemens
            branch.z0 = row.pair("r0_ohm_per_km", "x0_ohm_per_km") * per_ohm or None
            if (c0 := row.optional("c0_nf_per_km")) is not None and branch.z0:
                branch.b0 = c0 * per_nanofarad
            if has_lengths:
                branch.length_km, branch.is_pi_equivalent = length_km, False
                branch.kind = "line" if z.imag > 0 and z.real >= 0 else None
            self.case.branches.append(branch)

    def _impedance(self, row: _Row) -> None:
        per_unit = self.case.base_mva / row.positive("sn_mva")
        z = row.pair("rft_pu", "xft_pu")
        if not cmath.isclose(z, row.pair("rtf_pu", "xtf_pu")):
            self.case.note("An impedance that differs by direction takes its from-to value", f"impedance {row.index}")
        branch = CaseBranch(row.place, self._bus(row, "from_bus").id, self._bus(row, "to_bus").id, z * per_unit)
        branch.kind, branch.id, branch.in_service = "impedance", row.name, row.in_service
        branch.z0 = row.pair("rft0_pu", "xft0_pu") * per_unit
        branch.from_shunt, branch.to_shunt = (row.pair(f"g{end}_pu", f"b{end}_pu") / per_unit for end in "ft")
        self.case.branches.append(branch)

    def _short_circuit(self, row: _Row, sequence: str, side: str, rating_mva: float) -> complex:
        size = row.number(f"vk{sequence}{side}_percent", 0 if sequence else None)
        resistance = row.number(f"vkr{sequence}{side}_percent", 0) if size else 0
        return impedance_of(row.place, size, resistance) / 100 * self.case.base_mva / rating_mva

    def _winding(self, row: _Row, side: str) -> complex:
        """The winding's voltage over its bus's, with its tap changers. The angle is its lead."""
        ratio = complex(row.positive(f"vn_{side}_kv") / self._bus(row, f"{side}_bus").kv)
        if row.values.get("tap_dependency_table") or row.values.get("tap_at_star_point"):
            self.case.note("Tap tables are left out, and taps act at the terminals", row.place.rpartition(": ")[2])
        for tap in ("tap", "tap2"):
            steps = row.number(f"{tap}_pos", row.number(f"{tap}_neutral", 0)) - row.number(f"{tap}_neutral", 0)
            # Before version 3 there was no type, and every tap changer acted.
            kind = row.values.get(f"{tap}_changer_type", "Ideal" if row.values.get(f"{tap}_phase_shifter") else "Ratio")
            if row.values.get(f"{tap}_side") != side or not isinstance(kind, str):
                continue
            share = steps * row.number(f"{tap}_step_percent", 0) / 100
            angle = math.radians(row.number(f"{tap}_step_degree", 0))
            if kind == "Ideal":
                ratio *= cmath.rect(1, steps * angle or 2 * math.asin(max(min(share / 2, 1), -1)))
            else:
                ratio *= 1 + cmath.rect(share, angle)
        return ratio

    def _magnetising(self, row: _Row, rating_mva: float) -> complex:
        loss_mw, size_mva = row.number("pfe_kw", 0) / 1000, row.number("i0_percent", 0) / 100 * rating_mva
        return complex(loss_mw, -math.sqrt(max(size_mva**2 - loss_mw**2, 0))) / self.case.base_mva

    def _connections(self, row: _Row, count: int) -> list[Any]:
        found = re.findall("YN|ZN|Y|Z|D", str(row.values.get("vector_group") or "").upper())
        return found if len(found) == count else []

    def _two_windings(self, row: _Row) -> None:
        rating_mva = row.positive("sn_mva") * row.positive("parallel", 1)
        high, low = self._winding(row, "hv"), self._winding(row, "lv")
        z = self._short_circuit(row, "", "", rating_mva)
        branch = CaseBranch(row.place, self._bus(row, "hv_bus").id, self._bus(row, "lv_bus").id, z, kind="transformer")
        branch.id, branch.in_service = row.name, self._is_closed("trafo", row, "hv_bus", "lv_bus")
        branch.from_tap, branch.to_tap, branch.rating_mva = abs(high), abs(low), rating_mva
        branch.lag_deg = row.number("shift_degree", 0) + math.degrees(cmath.phase(high) - cmath.phase(low))
        branch.from_shunt, branch.to_shunt = (self._magnetising(row, rating_mva) / 2 / abs(t) ** 2 for t in (high, low))
        branch.z0 = self._short_circuit(row, "0", "", rating_mva) or None
        branch.connections = tuple(self._connections(row, 2)) or None
        self.case.branches.append(branch)

    def _three_windings(self, row: _Row) -> None:
        ratings = [row.positive(f"sn_{side}_mva") for side in _SIDES]
        pairs = [(f"_{side}", min(ratings[k], ratings[k - 2])) for k, side in enumerate(_SIDES)]
        z, z0 = (star_legs([self._short_circuit(row, sequence, *pair) for pair in pairs]) for sequence in ("", "0"))
        connections, legs = self._connections(row, 3), []
        for k, side in enumerate(_SIDES):
            ratio = self._winding(row, side)
            leg = CaseBranch(row.place, self._bus(row, f"{side}_bus").id, "", z[k], from_tap=abs(ratio))
            leg.lag_deg = math.degrees(cmath.phase(ratio)) - row.number(f"shift_{side}_degree", 0)
            leg.in_service, leg.rating_mva = self._is_closed("trafo3w", row, f"{side}_bus"), ratings[k]
            leg.z0 = z0[k] if z0[k].imag > 0 else None
            leg.connections = (connections[k], "YN") if connections else None
            legs.append(leg)
        legs[0].from_shunt = self._magnetising(row, ratings[0])
        self.case.add_star(row.place, row.name or f"T3W{row.index}", legs)

    def _machine(self, table: str, row: _Row) -> None:
        bus, base_mva = self._bus(row, "bus"), self.case.base_mva
        power = row.pair("p_mw", "q_mvar") * row.number("scaling", 1)
        machine = CaseMachine(row.place, bus.id, power, row.optional("vm_pu"), row.name, in_service=row.in_service)
        hints = [row.number("sn_mva", 0), row.number("max_p_mw", 0) / 0.85, row.number("max_q_mvar", 0)]
        machine.size_hints_mva = [hint for hint in hints if 0 < hint < 9000]
        machine.is_slack = table == "ext_grid" or bool(row.number("slack", 0))
        if table == "sgen":
            machine.kind = "inverter"
        elif table == "ext_grid":
            machine.kind = "grid" if row.optional("s_sc_max_mva") or not machine.size_hints_mva else "machine"
            if row.optional("s_sc_max_mva"):
                direction = complex(row.number("rx_max", 0.1), 1)
                machine.z = 1.1 * base_mva / row.positive("s_sc_max_mva") * direction / abs(direction)  # IEC 60909's c
                machine.z0 = machine.z.imag * row.number("x0x_max", 0) * complex(row.number("r0x0_max", 0), 1) or None
        elif row.optional("xdss_pu") and row.optional("sn_mva"):
            ohm = row.positive("xdss_pu") * row.positive("vn_kv", bus.kv) ** 2 / row.positive("sn_mva")
            machine.z = complex(row.number("rdss_ohm", 0), ohm) / self.case.base_ohm(bus)
        self.case.machines.append(machine)

    def _draws(self) -> None:
        def add(row: _Row, power_mva: complex, is_shunt: bool) -> None:
            self.case.draws.append(CaseDraw(row.place, self._bus(row, "bus").id, power_mva, is_shunt, row.in_service))

        for row in self.tables["load"]:
            add(row, row.pair("p_mw", "q_mvar") * row.number("scaling", 1), False)
        for row in self.tables["shunt"]:
            kv = self._bus(row, "bus").kv
            add(row, row.pair("p_mw", "q_mvar") * row.number("step", 1) * (kv / row.positive("vn_kv", kv)) ** 2, True)
        for row in self.tables["ward"] + self.tables["xward"]:
            add(row, row.pair("ps_mw", "qs_mvar"), False)
            add(row, row.pair("pz_mw", "qz_mvar"), True)
        for row in self.tables["xward"]:
            self.case.note("The voltage source within an xward is left out", str(row.index))


def _text(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.15g}" if math.isfinite(value) else ""
    return "" if value is None else str(value).strip()


def _position(geo: object) -> tuple[float, float] | None:
    try:
        x, y = map(float, (json.loads(geo) if isinstance(geo, str) else geo)["coordinates"])  # type: ignore[index]
    except (KeyError, TypeError, ValueError):
        return None
    return (x, y) if math.isfinite(x + y) else None
