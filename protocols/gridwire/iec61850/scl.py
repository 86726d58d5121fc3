"""The data sets of the Sampled Values and GOOSE control blocks in an SCL file (IEC 61850-6: ICD, CID or SCD)."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from gridwire.errors import DecodeError
from gridwire.iec61850.channels import LIGHT_EDITION, SCALES, Channel, DataSet

_MAX_LEAVES = 750  # more cannot fit in a frame
_MAX_DEPTH = 12
_WORDS = {"INT32": 1, "FLOAT32": 1, "Quality": 1, "INT32U": 1, "Enum": 1, "Timestamp": 2}
_UNITS = {"TCTR": "A", "TVTR": "V"}


class _Leaf(NamedTuple):
    position: str  # as in a decoded message
    node: Element
    path: tuple[str, ...]  # below the logical node
    data_object: tuple[str, ...]  # the start of the path that a quality belongs to
    basic_type: str


class Member(NamedTuple):
    position: str
    quality_position: str | None


@dataclass(frozen=True)
class ControlBlock:
    reference: str  # as a GOOSE message gives it
    id: str  # svID or goID
    conf_rev: int | None
    _scl: "Scl"
    _ied: Element
    _device: Element
    _data_set: Element | None

    def members(self) -> dict[str, Member]:
        """A GOOSE data set's values by name, such as XCBR1.Pos.stVal."""
        leaves = self._leaves()
        names = _distinct([".".join((_node_name(leaf.node), *leaf.path)) for leaf in leaves])
        qualities = {(leaf.node, leaf.data_object): leaf.position for leaf in leaves if leaf.basic_type == "Quality"}
        return {
            name: Member(leaf.position, qualities.get((leaf.node, leaf.data_object)))
            for name, leaf in zip(names, leaves, strict=True)
        }

    def channels(self) -> DataSet:
        """A Sampled Values data set, named as in 9-2LE if it has that shape, and else by its logical nodes."""
        words, word_count = [], 0
        for leaf in self._leaves():
            if leaf.basic_type not in _WORDS:
                raise DecodeError(f"{self.reference}: a member of type {leaf.basic_type} is not supported in samples")
            words.append((word_count, leaf))
            word_count += _WORDS[leaf.basic_type]
        qualities = {(leaf.node, leaf.data_object): word for word, leaf in words if leaf.basic_type == "Quality"}
        values = [(word, leaf) for word, leaf in words if leaf.basic_type in ("INT32", "FLOAT32")]
        if [leaf.node.get("lnClass") for _, leaf in values] == ["TCTR"] * 4 + ["TVTR"] * 4:
            names = LIGHT_EDITION.names
        else:
            names = _distinct([_node_name(leaf.node) for _, leaf in values])
        channels = []
        for name, (word, leaf) in zip(names, values, strict=True):
            unit = _UNITS.get(leaf.node.get("lnClass", ""), "")
            channel = Channel(name, 1.0, word, qualities.get((leaf.node, leaf.data_object)), is_float=True, unit=unit)
            if leaf.basic_type == "INT32":
                scale = self._scl.setting(leaf, "scaleFactor") or SCALES.get(unit, 1.0)
                channel = replace(channel, scale=scale, offset=self._scl.setting(leaf, "offset"), is_float=False)
            channels.append(channel)
        return DataSet(channels, word_count)

    def _leaves(self) -> list[_Leaf]:
        if self._data_set is None:
            raise DecodeError(f"{self.reference}: its data set is not in the file")
        leaves: list[_Leaf] = []
        for number, member in enumerate(self._data_set.iterfind("{*}FCDA"), 1):
            name = _node_name(member)
            devices = [d for d in self._ied.iterfind(".//{*}LDevice") if d.get("inst") == member.get("ldInst")]
            node = next((node for node in next(iter(devices), self._device) if _node_name(node) == name), None)
            path = [part for key in ("doName", "daName") for part in member.get(key, "").split(".") if part]
            found = [] if node is None else self._scl.leaves(node, path, member.get("fc"), str(number))
            count = len(leaves)
            for leaf in found:
                leaves.append(leaf)
                if len(leaves) > _MAX_LEAVES:
                    raise DecodeError(f"{self.reference}: its data set has more than {_MAX_LEAVES} values")
            if len(leaves) == count:
                raise DecodeError(f"{self.reference}: the file has no type for {'.'.join([name, *path])}")
        return leaves


class _NoDoctype(ElementTree.TreeBuilder):
    def doctype(self, name: str, pubid: str | None, system: str | None) -> None:
        raise DecodeError("an SCL file has no DOCTYPE")


class Scl:
    """Data sets are worked out on demand, so that a flaw in one does not bar the others."""

    def __init__(self, content: bytes) -> None:
        try:
            root = ElementTree.fromstring(content.lstrip(b" \t\r\n"), ElementTree.XMLParser(target=_NoDoctype()))
        except (ElementTree.ParseError, LookupError, ValueError) as error:
            raise DecodeError(f"not valid XML: {error}") from None
        if _tag(root) != "SCL":
            raise DecodeError(f"not an SCL file: its root element is {_tag(root)}")
        self._types = {(_tag(kind), kind.get("id")): kind for kind in root.iterfind("{*}DataTypeTemplates/*")}
        self.sampled = list(self._control_blocks(root, "SampledValueControl", "MS", "smvID"))
        self.goose = list(self._control_blocks(root, "GSEControl", "GO", "appID"))

    def _control_blocks(self, root: Element, tag: str, constraint: str, id_key: str) -> Iterator[ControlBlock]:
        for ied in root.iterfind("{*}IED"):
            for device in ied.iterfind(".//{*}LDevice"):
                domain = device.get("ldName") or ied.get("name", "") + device.get("inst", "")
                data_sets = {found.get("name"): found for found in device.iterfind("{*}LN0/{*}DataSet")}
                for block in device.iterfind("{*}LN0/{*}" + tag):
                    revision = block.get("confRev", "").strip()
                    conf_rev = int(revision) if revision.isdecimal() and len(revision) < 20 else None
                    reference = f"{domain}/LLN0${constraint}${block.get('name')}"
                    data_set = data_sets.get(block.get("datSet"))
                    yield ControlBlock(reference, block.get(id_key, "").strip(), conf_rev, self, ied, device, data_set)

    def leaves(self, node: Element, path: list[str], constraint: str | None, position: str) -> Iterator[_Leaf]:
        """The basic values of one data set member, in the order in which they are sent."""
        chain = self._follow(node, path)
        if chain:
            yield from self._expand(node, chain, constraint, position)

    def setting(self, leaf: _Leaf, name: str) -> float:
        """A value of sVC, from the instance or else from its type; 0 if neither has one."""
        path = [*leaf.data_object, "sVC", name]
        instance: Element | None = leaf.node
        for part in path:
            instance = None if instance is None else _child(instance, part)
        for holder in (instance, *self._follow(leaf.node, path)[-1:]):
            if holder is not None and (text := holder.findtext("{*}Val", "").strip()):
                try:
                    if math.isfinite(value := float(text)):
                        return value
                except ValueError:
                    pass
                raise DecodeError(f"{_node_name(leaf.node)}: {name} '{text}' is not a number")
        return 0.0

    def _type_of(self, element: Element) -> Element | None:
        if _tag(element) in ("DO", "SDO"):
            return self._types.get(("DOType", element.get("type")))
        return self._types.get(("DAType", element.get("type"))) if element.get("bType") == "Struct" else None

    def _follow(self, node: Element, path: list[str]) -> list[Element]:
        """The template element of each step of a path; empty if there is none."""
        chain = []
        kind = self._types.get(("LNodeType", node.get("lnType")))
        for part in path:
            if kind is None or (element := _child(kind, part)) is None:
                return []
            chain.append(element)
            kind = self._type_of(element)
        return chain

    def _expand(self, node: Element, chain: list[Element], constraint: str | None, position: str) -> Iterator[_Leaf]:
        path = tuple(element.get("name", "") for element in chain)
        if len(chain) > _MAX_DEPTH or chain[-1].get("count", "0") != "0":
            raise DecodeError(f"{_node_name(node)}.{'.'.join(path)}: arrays and endless types are not supported")
        kind = self._type_of(chain[-1])
        if kind is None:
            if chain[-1].get("bType", "Struct") == "Struct":
                raise DecodeError(f"{_node_name(node)}.{'.'.join(path)}: its type is not in the file")
            depth = sum(_tag(element) in ("DO", "SDO") for element in chain)
            yield _Leaf(position, node, path, path[:depth], chain[-1].get("bType", ""))
            return
        number = 1
        for part in kind:
            if _tag(part) in ("SDO", "BDA") or (_tag(part) == "DA" and part.get("fc") == constraint):
                sent = False
                for leaf in self._expand(node, [*chain, part], constraint, f"{position}.{number}"):
                    sent = True
                    yield leaf
                number += sent


def _tag(element: Element) -> str:
    return element.tag.rpartition("}")[2]


def _child(parent: Element, name: str) -> Element | None:
    return next((child for child in parent if child.get("name") == name), None)


def _node_name(element: Element) -> str:
    """Of a logical node, or of the one that a data set member refers to."""
    return element.get("prefix", "") + element.get("lnClass", "") + element.get("inst", element.get("lnInst", ""))


def _distinct(names: list[str]) -> list[str]:
    """A name that comes again is followed by its number: TCTR1, TCTR1 2."""
    seen: Counter[str] = Counter()
    numbered = []
    for name in names:
        seen[name] += 1
        numbered.append(name if seen[name] == 1 else f"{name} {seen[name]}")
    return numbered
