"""What the words of a Sampled Values data set mean."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gridwire.errors import EncodeError

SCALES = {"A": 0.001, "V": 0.01}  # for each count, unless the data set states another

_VALIDITY = 0x3  # implementations disagree on which code means invalid, so any but 0 does
_INVALID = 0x1
_TEST = 0x800
_UNDEFINED = 0xFFFF0000  # a word with these is no quality, so the data set is not what it is taken for


@dataclass(frozen=True)
class Channel:
    name: str
    scale: float  # primary amperes or volts for each count
    word: int
    quality_word: int | None
    offset: float = 0.0
    is_float: bool = False
    unit: str = ""  # A or V, where the data set says


class DataSet:
    def __init__(self, channels: Sequence[Channel], word_count: int) -> None:
        self.channels = tuple(channels)
        self.by_name = {channel.name: channel for channel in channels}
        self.names = [channel.name for channel in channels]
        self.word_count = word_count
        self._words = np.array([channel.word for channel in channels], np.intp)
        self._scales = np.array([channel.scale for channel in channels])
        self._offsets = np.array([channel.offset for channel in channels])
        self._floats = [index for index, channel in enumerate(channels) if channel.is_float]
        self._quality_words = np.array([channel.quality_word or 0 for channel in channels], np.intp)
        self._has_quality = np.array([channel.quality_word is not None for channel in channels], np.uint32)

    @classmethod
    def of_pairs(cls, units: dict[str, str]) -> "DataSet":
        """A 32-bit integer and its quality for each name, scaled for its unit as in 9-2LE and IEC 61869-9."""
        channels = [
            Channel(name, SCALES.get(unit, 1.0), 2 * number, 2 * number + 1, unit=unit)
            for number, (name, unit) in enumerate(units.items())
        ]
        return cls(channels, 2 * len(channels))

    def values(self, words: NDArray[np.uint32]) -> NDArray[np.float64]:
        """[sample, channel] in primary units, whatever their quality."""
        raw = words.take(self._words, axis=1)
        values: NDArray[np.float64] = raw.view(np.int32).astype(np.float64)
        if self._floats:
            with np.errstate(invalid="ignore"):
                values[:, self._floats] = raw.view(np.float32)[:, self._floats]
        values *= self._scales
        values += self._offsets
        return values

    def unusable(self, words: NDArray[np.uint32], accept_test: bool = False) -> NDArray[np.bool_]:
        """[sample, channel]: true where the publisher does not vouch for the value."""
        bits = self._has_quality * (_UNDEFINED | _VALIDITY | (0 if accept_test else _TEST))
        return (words.take(self._quality_words, axis=1) & bits).astype(np.bool_)

    def words(self, values: NDArray[np.float64]) -> NDArray[np.uint32]:
        """The words for values [sample, channel]. One that is NaN or out of range is marked invalid."""
        if self._floats or not self._has_quality.all():
            raise EncodeError("only integers with a quality can be written")
        counts = np.round((values - self._offsets) / self._scales)
        valid = np.abs(counts) < 2**31
        words = np.zeros((len(values), self.word_count), np.uint32)
        words[:, self._words] = np.where(valid, counts, 0).astype(np.int32).view(np.uint32)
        words[:, self._quality_words] = ~valid * _INVALID
        return words


LIGHT_EDITION = DataSet.of_pairs({f"I{phase}": "A" for phase in "ABCN"} | {f"V{phase}": "V" for phase in "ABCN"})
