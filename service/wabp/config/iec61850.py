"""Keys for Sampled Values and GOOSE."""

from typing import Literal

from wabp.yamlfile import Section


class Iec61850Input(Section):
    protocol: Literal["sv", "goose"]


class SampledKeys(Section):
    """A device's keys that matter only for merging units and GOOSE publishers."""


class GooseOutput(Section):
    armed: bool = False
