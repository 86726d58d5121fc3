"""Reads a YAML file into a pydantic model, and reports each mistake by file, line and key."""

import codecs
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeVar

import yaml
from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from wabp.errors import InputError, nearest_name

MAX_BYTES = 32 * 2**20
MAX_VALUES = 4_000_000  # after aliases are expanded
_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)

Place = Sequence[str | int]
Model = TypeVar("Model", bound=BaseModel)


class MistakeAt(ValueError):
    """Raised by a validator to blame a key below the model that it checks."""

    def __init__(self, place: Place, cause: str) -> None:
        super().__init__(cause)
        self.place = tuple(place)


class Section(BaseModel):
    """A part of a user's file: frozen, with no unknown keys."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", str_strip_whitespace=True, coerce_numbers_to_str=True, allow_inf_nan=False
    )

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, value: Any) -> Any:
        if isinstance(value, dict):
            valid = {field.alias or name for name, field in cls.model_fields.items()}
            for key in value:
                if key not in valid:
                    raise MistakeAt([key], f"unknown key; {nearest_name(str(key), sorted(valid))}")
        return value


def read_text(path: Path) -> str:
    """The file's text, in UTF-8 or in the encoding that its byte-order mark names."""
    try:
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"{path}: larger than the limit of {MAX_BYTES >> 20} MiB")
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    try:
        return data.decode("utf-16" if data[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE) else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}:{line}: not UTF-8 text; save the file as UTF-8") from None


class YamlFile:
    """Scalars stay text until the model gives them a type, so `010` and `NO` survive as ids."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._values_left = MAX_VALUES
        try:
            self._root = yaml.compose(read_text(path), _LOADER)
            self.data = None if self._root is None else self._plain(self._root)
        except yaml.MarkedYAMLError as error:
            line = error.problem_mark.line + 1 if error.problem_mark else 1
            raise InputError(f"{path}:{line}: not valid YAML: {error.problem}") from None
        except (yaml.YAMLError, RecursionError) as error:
            raise InputError(f"{path}: not valid YAML: {str(error).splitlines()[0]}") from None
        if not isinstance(self.data, dict):
            raise InputError(f"{path}:1: expected keys with values")

    def parse(self, model: type[Model]) -> Model:
        try:
            return model.model_validate(self.data)
        except ValidationError as invalid:
            first = invalid.errors()[0]
            cause = first.get("ctx", {}).get("error")
            if isinstance(cause, MistakeAt):
                raise self.error([*first["loc"], *cause.place], str(cause)) from None
            if first["type"] == "missing":
                raise self.error(first["loc"][:-1], f"the key '{first['loc'][-1]}' is missing") from None
            given = f" (got '{first['input']}')" if isinstance(first["input"], str) else ""
            raise self.error(first["loc"], str(cause or first["msg"]) + given) from None

    def error(self, place: Place, cause: str) -> InputError:
        """An error that names the line of the key at place."""
        node, line, key_path = self._root, 0, ""
        for step in place:
            if isinstance(node, yaml.SequenceNode) and isinstance(step, int) and step < len(node.value):
                node = node.value[step]
                line, key_path = node.start_mark.line, f"{key_path}[{step}]"
            elif isinstance(node, yaml.MappingNode):
                for key, value in node.value:
                    if key.value.strip() == step:
                        node, line, key_path = value, key.start_mark.line, f"{key_path}.{step}"
                        break
        return InputError(f"{self.path}:{line + 1}: " + (f"{key_path[1:]}: " if key_path else "") + cause)

    def _plain(self, node: yaml.Node) -> Any:
        self._values_left -= 1
        if self._values_left < 0:
            raise InputError(f"{self.path}: more than the limit of {MAX_VALUES:,} values")
        if isinstance(node, yaml.SequenceNode):
            return [self._plain(item) for item in node.value]
        if not isinstance(node, yaml.MappingNode):
            return None if node.tag.endswith(":null") else node.value
        own: dict[str, Any] = {}
        merged: dict[str, Any] = {}
        for key, value in node.value:
            where = f"{self.path}:{key.start_mark.line + 1}"
            if not isinstance(key, yaml.ScalarNode):
                raise InputError(f"{where}: a key must be plain text")
            if key.tag.endswith(":merge") and isinstance(value, yaml.MappingNode):
                merged |= self._plain(value)
            elif key.value.strip() in own:
                raise InputError(f"{where}: the key '{key.value}' is repeated; keep one")
            else:
                own[key.value.strip()] = self._plain(value)
        return merged | own
