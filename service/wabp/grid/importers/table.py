"""A table with a row for each line, from CSV or xlsx."""

import math
import re

from wabp.errors import InputError
from wabp.grid.importers.case import Case, CaseBranch, CaseBus
from wabp.grid.importers.headings import Heading, misspelt, read_heading
from wabp.grid.importers.sheets import Numbers, Row, csv_readings, worksheets

_HEADINGS_WITHIN_ROWS = 30
_BLANKS = ("", "-", "–", "—", "n/a", "na", "#n/a", "null", "none", "nan")
_STATES = dict.fromkeys(["", "1", "true", "yes", "y", "on", "in", "in service", "closed"], True)
_STATES |= dict.fromkeys(["0", "false", "no", "n", "off", "out", "out of service", "open"], False)
_EXPECTED = "a row of headings such as: from, to, kV, length (km), R (ohm/km), X (ohm/km), C (nF/km)"


def read_csv(case: Case) -> None:
    for rows in csv_readings(case):
        if table := _from_headings_on(rows):
            return _Table(case, table).read()
    raise InputError(f"{case.path}: not a table of lines; expected {_EXPECTED}")


def read_workbook(case: Case) -> None:
    tables = {name: table for name, rows in worksheets(case).items() if (table := _from_headings_on(rows))}
    if not tables:
        raise InputError(f"{case.path}: no sheet is a table of lines; expected {_EXPECTED}")
    if len(tables) > 1:
        raise InputError(f"{case.path}: the sheets {', '.join(tables)} all hold lines; choose with convert --sheet")
    _Table(case, *tables.values()).read()


def _from_headings_on(rows: list[Row]) -> list[Row]:
    for index, row in enumerate(rows[:_HEADINGS_WITHIN_ROWS]):
        headings = [read_heading(str(cell)) for cell in row.cells]
        if {"from", "to"} <= {heading.quantity for heading in headings if heading}:
            return rows[index:]
    return []


class _Table:
    def __init__(self, case: Case, rows: list[Row]) -> None:
        self.case = case
        self.head, *self.rows = rows
        self.columns: dict[str, tuple[int, Heading]] = {}
        self._read_headings()
        numeric = [column for column, heading in self.columns.values() if heading.is_number]
        self.numbers = Numbers(row.cell(column) for row in self.rows for column in numeric)

    def _read_headings(self) -> None:
        place, texts = self.head.place, [self.head.text(column) for column in range(len(self.head.cells))]
        if self.rows:
            with_units = [f"{text} {self.rows[0].text(column)}".strip() for column, text in enumerate(texts)]
            if self._holds_units(self.rows[0], texts):
                texts = [both if _lacks_unit(alone) else alone for alone, both in zip(texts, with_units, strict=True)]
                del self.rows[0]
        for column, text in enumerate(texts):
            if heading := read_heading(text):
                heading.require_unit(place)
                first = self.columns.setdefault(heading.quantity, (column, heading))[1]
                if first is not heading and heading.quantity == "id" and first.text != text:
                    self.case.note("Columns that are not used", text)
                elif first is not heading:
                    raise InputError(f"{place}: '{first.text}' and '{text}' give the same thing; keep one")
            elif meant := misspelt(text):
                raise InputError(f"{place}: unknown heading '{text}'; did you mean '{meant}'?")
            elif text:
                self.case.note("Columns that are not used", text)
        for quantity in ("r", "x", *(["voltage"] * (not self.case.options.kv))):
            if quantity not in self.columns:
                advice = "; add one headed kV, or use convert --kv" if quantity == "voltage" else ""
                raise InputError(f"{place}: no column gives {quantity.capitalize()}{advice}")

    @staticmethod
    def _holds_units(row: Row, texts: list[str]) -> bool:
        """Whether the row under the headings has words, but no number, where numbers belong."""
        cells = [row.text(k) for k, text in enumerate(texts) if (heading := read_heading(text)) and heading.is_number]
        return any(cells) and not any(re.match(r"[-+−.,]?\d", cell) for cell in cells)

    def read(self) -> None:
        for row in self.rows:
            if row.cells == self.head.cells:
                continue
            if not self._is_line(row):
                self.case.note("Rows that are not lines are left out", row.place.rpartition(":")[2].strip())
            elif hertz := self._value(row, "frequency"):
                if hertz != (self.case.frequency_hz or hertz):
                    raise InputError(f"{row.place}: the frequency differs from that of the rows above")
                self.case.frequency_hz = hertz
        for row in self.rows:
            if row.cells != self.head.cells and self._is_line(row):
                self._line(row)

    def _is_line(self, row: Row) -> bool:
        """Titles, remarks and totals are not. Anything else that lacks a bus is a mistake."""
        first = next(str(cell) for cell in row.cells if cell != "").casefold()
        has_buses = self._name(row, "from") and self._name(row, "to")
        if not has_buses and first.startswith(("total", "sum", "subtotal", "grand total")):
            return False
        is_remark = not has_buses and not any(row.text(self.columns[key][0]) for key in "rx") and len(row.cells) < 3
        return not (first.startswith("#") and not has_buses) and not is_remark

    def _name(self, row: Row, quantity: str) -> str:
        if quantity not in self.columns:
            return ""
        column, heading = self.columns[quantity]
        if not isinstance(row.cell(column), str | float):
            raise InputError(f"{row.place}: {heading.text} has been turned into a date; format the column as text")
        return row.text(column)

    def _value(self, row: Row, quantity: str, *, required: bool = False) -> float | None:
        if quantity not in self.columns:
            return None
        column, heading = self.columns[quantity]
        cell = row.cell(column)
        if isinstance(cell, str) and cell.casefold() in _BLANKS:
            if required:
                raise InputError(f"{row.place}: {heading.text} has no value")
            return None
        if isinstance(cell, str) and heading.is_per_unit and cell.endswith("%"):
            return self.numbers.read(row.place, heading.text, cell[:-1].strip()) / 100
        if isinstance(cell, str):
            cell = heading.without_unit(cell)
        return self.numbers.read(row.place, heading.text, cell) * (heading.scale or 1)

    def _per_unit(self, row: Row, quantity: str, base_ohm: float, *, required: bool = False) -> float | None:
        """The whole line's value."""
        value = self._value(row, quantity, required=required)
        if value is None:
            return None
        case, heading = self.case, self.columns[quantity][1]
        if heading.is_per_km:
            if not (length_km := self._value(row, "length")):
                raise InputError(f"{row.place}: {heading.text} is for a unit of length, and the line has no length")
            value *= length_km
        if heading.is_per_unit:
            base_mva = heading.base_mva or self._value(row, "base") or case.options.base_mva
            if not base_mva:
                case.note("No base is given for per-unit values, so 100 MVA is assumed (convert --base-mva sets it)")
            base_ohm = (base_mva or 100) / case.base_mva
        if quantity[0] == "c":
            value *= 2 * math.pi * case.hertz()
        return value / base_ohm if quantity[0] in "rx" else value * base_ohm

    def _bus(self, row: Row, quantity: str) -> CaseBus:
        name = self._name(row, quantity)
        if not name:
            raise InputError(f"{row.place}: {self.columns[quantity][1].text} has no value")
        kv = self._value(row, "voltage", required=not self.case.options.kv) or self.case.options.kv
        if not kv or not 0 < kv <= 1500:
            raise InputError(f"{row.place}: the voltage should be above 0 and at most 1,500 kV")
        bus = self.case.buses.setdefault(name, CaseBus(row.place, name, kv))
        if bus.kv != kv:  # a station's name stands for each of its voltage levels
            name = f"{name}_{kv:g}"
            self.case.note("A station's further voltage levels become buses of their own, not joined", name)
            bus = self.case.buses.setdefault(name, CaseBus(row.place, name, kv))
        return bus

    def _line(self, row: Row) -> None:
        if len(row.cells) > len(self.head.cells):
            raise InputError(f"{row.place}: more cells than headings; a decimal comma may have split a number")
        near, far = self._bus(row, "from"), self._bus(row, "to")
        base_ohm = self.case.base_ohm(near)
        r, x = (self._per_unit(row, quantity, base_ohm, required=True) or 0 for quantity in "rx")
        r0, x0, b, c, b0, c0 = (self._per_unit(row, key, base_ohm) for key in ("r0", "x0", "b", "c", "b0", "c0"))
        if (r0 is None) != (x0 is None):
            raise InputError(f"{row.place}: give both R0 and X0, or neither")
        state = self._name(row, "in_service").casefold()
        if state not in _STATES:
            raise InputError(f"{row.place}: {self.columns['in_service'][1].text} should be yes or no, and is '{state}'")
        branch = CaseBranch(row.place, near.id, far.id, complex(r, x), c if b is None else b, is_pi_equivalent=False)
        branch.kind = "line" if x > 0 else None
        branch.id, branch.circuit = self._name(row, "id") or None, self._name(row, "circuit") or "1"
        if branch.id and branch.circuit != "1":
            branch.id += f"_{branch.circuit}"
        branch.in_service, branch.length_km = _STATES[state], self._value(row, "length")
        branch.z0, branch.b0 = complex(r0 or 0, x0 or 0) or None, c0 if b0 is None else b0
        if branch.length_km and x > 0 and not 0.03 < (ohm_per_km := x * base_ohm / branch.length_km) < 2:
            name = f"{branch.id or f'{near.id}-{far.id}'} ({ohm_per_km:.3g})"
            self.case.note("The reactance in ohm/km is kept but unlikely; check the units", name)
        self.case.branches.append(branch)


def _lacks_unit(text: str) -> bool:
    heading = read_heading(text)
    return heading is not None and heading.scale is None
