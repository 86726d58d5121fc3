"""IEEE C37.118.2 synchrophasor frames, in the 2005 and 2011 versions.

To write a stream:

    config = Configuration(1, (Station("BUS16", 101, (PhasorChannel("VA"), PhasorChannel("IA", is_current=True))),))
    layout = Layout(config)
    stream = encode_config(config, time_ns) + layout.encode(time_ns, [volts, amperes], frequency_hz=60.01)

To read one, feed its bytes to a Framer, and each frame to the Stream of its IDCODE.
"""

from gridwire.c37118.config import AnalogChannel, Configuration, DigitalWord, Format, PhasorChannel, Station
from gridwire.c37118.config_frames import decode_config, encode_config, encode_config3
from gridwire.c37118.data import Data, Layout
from gridwire.c37118.frames import (
    Command,
    Frame,
    Framer,
    FrameType,
    decode_command,
    decode_frame,
    decode_text,
    encode_command,
    encode_frame,
    encode_header,
    shift_frame,
)
from gridwire.c37118.stream import Stream

__all__ = [
    "AnalogChannel",
    "Command",
    "Configuration",
    "Data",
    "DigitalWord",
    "Format",
    "Frame",
    "FrameType",
    "Framer",
    "Layout",
    "PhasorChannel",
    "Station",
    "Stream",
    "decode_command",
    "decode_config",
    "decode_frame",
    "decode_text",
    "encode_command",
    "encode_config",
    "encode_config3",
    "encode_frame",
    "encode_header",
    "shift_frame",
]
