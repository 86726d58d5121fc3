"""Sampled Values and GOOSE frames built byte by byte, apart from the product's encoders, and a grid to go with them."""

import struct
import subprocess

import numpy as np
import yaml

from gridwire.capture import PcapWriter
from support.system import need_tool
from wabp.config import load_setup
from wabp.measure.metering import Metering

SECOND = 10**9
START_NS = 1_780_000_000 * SECOND
VLAN = b"\x81\x00\x80\x05"
AMPS, VOLTS = 800, 130_000
ANGLES = np.radians([0, -120, 120])
GOOD, INVALID, TEST = "0" * 13, "01" + "0" * 11, "0" * 11 + "10"
GRID = {
    "frequency_hz": 60,
    "buses": [{"id": "A", "vn_kv": 230}, {"id": "B", "vn_kv": 230}],
    "lines": [
        {"id": "L", "from_bus": "A", "to_bus": "B", "length_km": 100, "r_ohm_per_km": 0.04, "x_ohm_per_km": 0.4}
        | {"c_nf_per_km": 9, "r0_ohm_per_km": 0.25, "x0_ohm_per_km": 1.2, "c0_nf_per_km": 6}
    ],
    "sources": [
        {"id": f"S{bus}", "bus": bus, "r_ohm": 1, "x_ohm": 20, "r0_ohm": 1, "x0_ohm": 15, "emf_deg": angle}
        for bus, angle in (("A", 0), ("B", -10))
    ],
}
UNIT = {"name": "MU", "bus": "A", "voltage": ["VA", "VB", "VC"], "currents": {"L": ["IA", "IB", "IC"]}}


def write_config(folder, devices, hertz=60, **keys):
    (folder / "grid.yaml").write_text(yaml.safe_dump(GRID | {"frequency_hz": hertz}))
    (folder / "config.yaml").write_text(yaml.safe_dump({"grid": "grid.yaml", "devices": devices} | keys))
    return folder / "config.yaml"


def metering_of(folder, hertz=60, **device_keys):
    return Metering(load_setup(write_config(folder, [UNIT | device_keys], hertz)))


def tlv(tag, value, long=False):
    size = len(value)
    return bytes([tag]) + (b"\x82" + size.to_bytes(2) if long or size > 127 else bytes([size])) + value


def ethernet(kind, pdu, unit=1, tags=b"", simulated=False, trailer=b""):
    macs = bytes([1, 0x0C, 0xCD, 4, 0, unit, 2, 0, 0, 0, 0, unit])
    return macs + tags + struct.pack(">5H", kind, 0x4000, len(pdu) + 8, simulated << 15, 0) + pdu + trailer


def asdu(count, data, sv_id="MU", synch=2, conf_rev=b"\0\0\0\1", optional=False, long=False):
    fields = [(0x80, sv_id.encode()), (0x82, count.to_bytes(2)), (0x83, conf_rev), (0x87, data)]
    fields += [] if synch is None else [(0x85, bytes([synch]))]
    if optional:  # datSet, refrTm, smpRate, smpMod and gmIdentity
        fields += [
            (0x81, b"MU/LLN0$Set"),
            (0x84, count.to_bytes(8)),
            (0x86, b"\0\x50"),
            (0x88, b"\0\0"),
            (0x89, bytes(8)),
        ]
    return tlv(0x30, b"".join(tlv(*field, long) for field in sorted(fields)), long)


def sv_frame(asdus, **link):
    return ethernet(0x88BA, tlv(0x60, tlv(0x80, bytes([len(asdus)])) + tlv(0xA2, b"".join(asdus))), **link)


def light_edition(time_s, hertz=60, qualities=(0,) * 8):
    """seqData for AMPS lagging VOLTS by half a radian."""
    angles = 2 * np.pi * hertz * time_s + ANGLES
    values = [*(AMPS * 1000 * np.cos(angles - 0.5)), 0, *(VOLTS * 100 * np.cos(angles)), 0]
    return b"".join(struct.pack(">iI", round(2**0.5 * v), q) for v, q in zip(values, qualities, strict=True))


def stream(start_s=0.9, seconds=0.3, rate=4800, per_frame=1, hertz=60, delay_s=0.002, change=None, link=None, **keys):
    """[(arrival, frame)]. change(time) gives further keys of that sample's ASDU."""
    frames, first = [], round(start_s * rate)
    for number in range(first, first + round(seconds * rate) - per_frame + 1, per_frame):
        asdus = []
        for n in range(number, number + per_frame):
            own = {"data": light_edition(n / rate, hertz)} | keys | (change(n / rate) if change else {})
            asdus.append(asdu(own.pop("count", n % rate), **own))
        frames.append((START_NS + round((n / rate + delay_s) * SECOND), sv_frame(asdus, **link or {})))
    return frames


def member(value):
    """A list is a structure, and text is a bit string."""
    if isinstance(value, list):
        return tlv(0xA2, b"".join(map(member, value)))
    if isinstance(value, bool):
        return tlv(0x83, bytes([value]))
    if isinstance(value, int):
        return tlv(0x85, value.to_bytes(4, signed=True))
    if isinstance(value, float):
        return tlv(0x87, b"\x08" + struct.pack(">f", value))
    unused = -len(value) % 8
    return tlv(0x84, bytes([unused]) + int(value + "0" * unused, 2).to_bytes((len(value) + 7) // 8))


def goose_frame(values, st=1, sq=0, life_ms=2000, second=0, conf_rev=1, test=False, unready=False, **link):
    def number(value):
        return value.to_bytes(value.bit_length() // 8 + 1)

    stamp = (START_NS // SECOND + second).to_bytes(4) + bytes(4)
    fields = [b"IED1CTRL/LLN0$GO$gcb", number(life_ms), b"IED1CTRL/LLN0$Set", b"bay", stamp, number(st), number(sq)]
    fields += [bytes([test]), number(conf_rev), bytes([unready]), number(len(values))]
    pdu = b"".join(tlv(0x80 + tag, field) for tag, field in enumerate(fields))
    return ethernet(0x88B8, tlv(0x61, pdu + tlv(0xAB, b"".join(map(member, values)))), **link)


def write_capture(path, frames):
    with path.open("wb") as file:
        writer = PcapWriter(file)
        for arrival_ns, frame in frames:
            writer.write(arrival_ns, frame)
    return path


def tshark(path, *fields):
    command = [need_tool("tshark"), "-r", path, "-o", "sv.decode_data_as_phsmeas:TRUE", "-T", "fields"]
    command += [part for field in fields for part in ("-e", field)]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    return [line.split("\t") for line in lines]
