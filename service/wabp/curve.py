"""CURVE key files, in ZeroMQ's certificate format."""

import re
from pathlib import Path

from wabp.errors import InputError
from wabp.yamlfile import read_text

_Z85_KEY = r"[0-9a-zA-Z.\-:+=^!/*?&<>()\[\]{}@%$#]{40}"


def public_key(path: Path) -> bytes:
    return _read_key(path, "public")


def secret_key(path: Path) -> bytes:
    return _read_key(path, "secret")


def _read_key(path: Path, kind: str) -> bytes:
    keys: list[str] = re.findall(rf"""^\s*{kind}-key\s*=\s*["']({_Z85_KEY})["']""", read_text(path), re.MULTILINE)
    if len(keys) != 1:
        suffix = ".key" if kind == "public" else ".key_secret"
        raise InputError(f"{path}: expected one {kind} key, as in the {suffix} file that `wabp keys` writes")
    return keys[0].encode()
