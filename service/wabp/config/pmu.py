"""Keys for C37.118 inputs and for the concentrator."""

from typing import Literal

from pydantic import PositiveFloat

from wabp.yamlfile import Section


class PmuInput(Section):
    protocol: Literal["c37.118"]
    connect: str | None = None
    idcode: int | None = None


class ConcentratorSettings(Section):
    wait_ms: PositiveFloat = 40
