"""The ways in which a header and its rows are stored: two files, one CFF, or a zip of either."""

import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import PurePosixPath

from gridwire.comtrade import text
from gridwire.comtrade.header import MAX_HEADER_BYTES, parse_header
from gridwire.comtrade.record import Record
from gridwire.errors import DecodeError

MAX_DATA_BYTES = 256 << 20  # of one file, and of all that is unpacked from one zip
MAX_ZIP_MEMBERS = 1000

_SECTION = re.compile(
    rb"--- {0,9}file type {0,9}: {0,9}(CFG|INF|HDR|DAT)[ \w]{0,20}(?:: {0,9}(\d{1,12}) {0,9})?---[ \t]*(?:\r*\n|\r)",
    re.IGNORECASE,
)
_ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError, OverflowError, NotImplementedError)


def is_combined(head: bytes) -> bool:
    """Whether a file that starts with these bytes is a CFF."""
    return bool(_SECTION.match(text.as_single_bytes(head).lstrip()))


def is_zip(head: bytes) -> bool:
    return head.startswith((b"PK\3\4", b"PK\5\6"))


def read_pair(cfg: bytes, dat: bytes) -> Record:
    return Record(parse_header(cfg), dat)


def read_combined(cff: bytes) -> Record:
    cff = text.as_single_bytes(cff)
    cfg, previous = None, None
    for section in _SECTION.finditer(cff):
        if previous and previous[1].upper() == b"CFG":
            cfg = cff[previous.end() : section.start()]
        if section[1].upper() == b"DAT":
            if cfg is None:
                raise DecodeError("the CFF has no CFG section before its DAT section")
            header = parse_header(cfg)
            # An editor that changes line ends leaves a text section's byte count wrong.
            sized = section[2] and header.data_format != "ASCII"
            return Record(header, cff[section.end() : section.end() + int(section[2]) if sized else None])
        previous = section
    raise DecodeError("the CFF is cut off or damaged: no line such as '--- file type: DAT ASCII ---' is in it")


def read_zip(data: bytes) -> Iterator[tuple[str, Record]]:
    """Each record in the archive, with the name of its CFG or CFF. Nothing is written to disk."""
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
    except _ZIP_ERRORS as error:
        raise DecodeError(f"the zip is cut off or damaged ({error})") from None
    if len(archive.infolist()) > MAX_ZIP_MEMBERS:
        raise DecodeError(f"the zip holds more than the limit of {MAX_ZIP_MEMBERS} files")
    members = {
        member.filename.lower(): member
        for member in archive.infolist()
        if member.filename.lower().endswith((".cfg", ".dat", ".cff"))
        and not PurePosixPath(member.filename).name.startswith("._")  # macOS's resource forks
    }
    if sum(member.file_size for member in members.values()) > MAX_DATA_BYTES:
        raise DecodeError(f"the zip unpacks to more than the limit of {MAX_DATA_BYTES >> 20} MB")
    if all(key.endswith(".dat") for key in members):
        raise DecodeError("the zip holds no CFG or CFF file")
    for key, member in sorted(members.items()):
        try:
            if key.endswith(".cff"):
                yield member.filename, read_combined(_unpack(archive, member))
            elif key.endswith(".cfg"):
                if (dat := members.get(key[:-3] + "dat")) is None:
                    raise DecodeError("the zip holds no DAT file of that name")
                cfg = _unpack(archive, member, MAX_HEADER_BYTES + 1)
                yield member.filename, read_pair(cfg, _unpack(archive, dat))
        except DecodeError as error:
            raise DecodeError(f"{member.filename}: {error}") from None


def _unpack(archive: zipfile.ZipFile, member: zipfile.ZipInfo, most_bytes: int = MAX_DATA_BYTES) -> bytes:
    if member.flag_bits & 1:
        raise DecodeError("it is encrypted")
    # zipfile bounds what it inflates, but not what it takes from bzip2 or LZMA.
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise DecodeError("it is packed by another method than deflate; unpack the zip first")
    try:
        with archive.open(member) as file:
            return file.read(min(member.file_size + 1, most_bytes))
    except _ZIP_ERRORS as error:
        raise DecodeError(f"it is cut off or damaged ({error})") from None
