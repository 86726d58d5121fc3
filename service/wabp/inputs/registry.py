"""Makes the inputs that a config names."""

from wabp.config.iec61850 import Iec61850Input
from wabp.config.pmu import PmuInput
from wabp.inputs.base import Input, Wiring


def make_inputs(wiring: Wiring) -> list[Input]:
    """A protocol's module is imported only if the config uses it."""
    config = wiring.metering.setup.config
    inputs: list[Input] = []
    if pmus := [settings for settings in config.inputs if isinstance(settings, PmuInput)]:
        from wabp.inputs.pmu import pmu_inputs

        inputs += pmu_inputs(pmus, wiring)
    if process_bus := [settings for settings in config.inputs if isinstance(settings, Iec61850Input)]:
        from wabp.inputs.iec61850 import iec61850_inputs

        inputs += iec61850_inputs(process_bus, wiring)
    if config.waves.folder:
        from wabp.inputs.folder import WaveFolder

        inputs.append(WaveFolder(wiring))
    return inputs
