"""Keys for travelling-wave location."""

from wabp.yamlfile import Section


class WaveKeys(Section):
    """A device's keys that matter only for wave recorders."""


class WaveSettings(Section):
    wavelet: str = "db8"
