"""Fuzzes the COMTRADE reader: python fuzz/records.py -max_total_time=600

The input edits good records, since random bytes would never get past the CFG's second line.
"""

import io
import sys
import warnings
import zipfile
from contextlib import suppress

import atheris
import numpy as np

with atheris.instrument_imports(include=["gridwire"]):
    from gridwire import comtrade
    from gridwire.errors import DecodeError

FORMATS = ("ASCII", "BINARY", "BINARY32", "FLOAT32")
SIGNALS = [comtrade.Signal("VA", "kV", np.arange(12.0)), comtrade.Signal("IA", "A", np.sin(np.arange(12)))]
KEYS = {"start_ns": 10**18, "rate_hz": 1000, "frequency_hz": 50, "digital": {"TRIP": np.arange(12) > 5}}
GOOD = {form: comtrade.encode("S", SIGNALS, data_format=form, **KEYS) for form in FORMATS}
SAMPLINGS = (b"1\r\n1000,12", b"0\r\n0,12", b"3\r\n1000,4\r\n500,4\r\n50,12")
WORDS = b"| |0|-1|1e308|1e-320|nan|inf|4294967295|99999|S|kA|,|\r\n|\x1a|\xff\xfe|32/13/0|1991|-5h30|\xc2\xb2".split(
    b"|"
)


def edited(source: atheris.FuzzedDataProvider, data: bytes) -> bytes:
    for _ in range(source.ConsumeIntInRange(0, 4)):
        if source.ConsumeBool():
            fields = data.replace(b"\r\n", b",\r\n,").split(b",")
            fields[source.ConsumeIntInRange(0, len(fields) - 1)] = source.PickValueInList(WORDS)
            data = b",".join(fields).replace(b",\r\n,", b"\r\n")
        else:
            at, cut = source.ConsumeIntInRange(0, len(data)), source.PickValueInList([0, 1, 2, 4, 16, 10_000])
            data = data[:at] + source.ConsumeBytes(source.ConsumeIntInRange(0, 8)) + data[at + cut :]
    return data


def zipped(cfg: bytes, dat: bytes) -> bytes:
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w") as archive:
        archive.writestr(zipfile.ZipInfo("r.cfg"), cfg)
        archive.writestr(zipfile.ZipInfo("r.dat"), dat, zipfile.ZIP_DEFLATED)
    return data.getvalue()


def one_input(data: bytes) -> None:
    source = atheris.FuzzedDataProvider(data)
    form, container = source.PickValueInList(list(FORMATS)), source.ConsumeIntInRange(0, 3)
    cfg, dat = GOOD[form]
    cfg, dat = edited(source, cfg.replace(SAMPLINGS[0], source.PickValueInList(list(SAMPLINGS)))), edited(source, dat)
    comtrade.is_header(cfg)
    with suppress(DecodeError):
        if container == 2:
            records = [comtrade.read_combined(edited(source, comtrade.combine(cfg, dat, form)))]
        elif container == 3:
            records = [record for _, record in comtrade.read_zip(edited(source, zipped(cfg, dat)))]
        else:
            records = [comtrade.read_pair(cfg, dat)]
        for record in records:
            assert record.offsets_ns[0] == 0 and (np.diff(record.offsets_ns) >= 0).all()
            assert not any(np.isinf(record.analog(index)).any() for index in range(len(record.header.analog)))
            assert all(len(record.digital(index)) == len(record) for index in range(len(record.header.digital)))


if __name__ == "__main__":
    warnings.simplefilter("error", RuntimeWarning)
    atheris.Setup(sys.argv, one_input)
    atheris.Fuzz()
