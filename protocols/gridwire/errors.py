"""The errors that gridwire raises."""


class GridwireError(Exception):
    """The root of every error in this package."""


class DecodeError(GridwireError):
    """The peer's or the file's bytes break the format."""


class EncodeError(GridwireError):
    """The caller's values cannot be written in the format."""
