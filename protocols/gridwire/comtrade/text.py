"""Text in files that declare no encoding."""

import codecs
import re
import unicodedata

_CODE_PAGES = ("cp1252", "latin-1", "cp1251", "gbk")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_HIGH_RUN = re.compile(rb"[\x80-\xff]+")
_RUSSIAN_WORD = re.compile(rb"[\xe0-\xff]?[\xa8\xc0-\xdf]*[\xb8\xe0-\xff]*")
_ACCENT_IN_WORD = re.compile(rb"[a-z][\xe0-\xff]{1,2}[a-z]|[A-Z][\xc0-\xdf]{1,2}[A-Z]|[A-Z][\xe0-\xff]{1,2}[a-z]")


def as_single_bytes(data: bytes) -> bytes:
    """The text without a byte-order mark, and as UTF-8 if it was UTF-16 or UTF-32."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding, "replace").encode()
    for zeros, letters, encoding in (
        (data[1:40:2], data[:40:2], "utf-16-le"),
        (data[:40:2], data[1:40:2], "utf-16-be"),
    ):
        if zeros == bytes(20) and all(letters):
            return data.decode(encoding, "replace").encode()
    return data.removeprefix(codecs.BOM_UTF8)


def decode(data: bytes) -> str:
    """UTF-8 where it is valid; otherwise the likeliest of the Western, Russian and Chinese code pages."""
    data = as_single_bytes(data)
    lenient = data.decode("utf-8", "replace")
    if lenient.count("\ufffd") == 1 and sum(not character.isascii() for character in lenient) > 2:
        return lenient  # UTF-8 with one stray byte, as where a recorder cuts a name to length
    runs = _HIGH_RUN.findall(data)
    encodings = ["utf-8"]
    if max(map(len, runs), default=0) > 2 or not _ACCENT_IN_WORD.search(data):
        russian = [run for run in runs if _RUSSIAN_WORD.fullmatch(run)]
        if len(russian) < len(runs) and all(len(run) > 1 for run in runs):
            encodings.append("gbk")
        if any(len(run) > 1 for run in russian):
            encodings.append("cp1251")
    for encoding in [*encodings, "cp1252"]:
        try:
            return data.decode(encoding)
        except UnicodeDecodeError:
            continue
    return data.decode("latin-1")


def spells(found: str, wanted: str) -> bool:
    """Whether a name read from a file is the wanted one, even if its code page was guessed wrongly."""
    found, wanted = (unicodedata.normalize("NFC", name.strip()) for name in (found, wanted))
    if found.isascii() or wanted.isascii():
        return found == wanted
    return found == wanted or bool(_spellings(found) & _spellings(wanted))


def _spellings(name: str) -> set[bytes]:
    encoded = ((page, name.encode(page, "ignore")) for page in _CODE_PAGES)
    return {data for page, data in encoded if data.decode(page) == name}
