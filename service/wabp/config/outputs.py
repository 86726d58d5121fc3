"""Keys for outputs. One that is not named is off."""

from wabp.config.hmi import HmiOutput
from wabp.config.iec61850 import GooseOutput
from wabp.yamlfile import Section


class ZeroMqOutput(Section):
    bind: str = "tcp://127.0.0.1:5556"


class OutputSettings(Section):
    zeromq: ZeroMqOutput | None = None
    goose: GooseOutput | None = None
    hmi: HmiOutput | None = None
