"""One column of many rows, in any format, and the compiled readers of its cells."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from shadowprice.config.input import Input
from shadowprice.core.jit import Array, long_kernel
from shadowprice.formats import block_builder
from shadowprice.formats.block_builder import Tables
from shadowprice.formats.json import tokens
from shadowprice.formats.text.bounded import peek
from shadowprice.formats.text.spans import Spans


@dataclass(frozen=True)
class Column:
    # In UTF-8. A cell that the file holds as a number has its digits here, or else nothing.
    texts: Spans
    # How the texts are read.
    settings: Input
    name_in: Callable[[str], str] = str.strip
    # The cells that the file holds as numbers, with NaN for the others.
    typed: Array | None = None

    @property
    def sizes(self) -> Array:
        sizes: Array = self.texts.ends - self.texts.starts
        return sizes

    @property
    def is_typed(self) -> Array:
        return np.zeros(len(self.texts), bool) if self.typed is None else ~np.isnan(self.typed)

    @property
    def is_empty(self) -> Array:
        empty: Array = (self.sizes == 0) & ~self.is_typed
        return empty

    def numbers(self, mark: str | None) -> Array:
        """NaN for an empty cell; inf for a sign, or for more than digits and this decimal mark."""
        texts, numbers = self.texts, np.empty(len(self.texts))
        _read_numbers(texts.array(), texts.starts, texts.ends, ord(mark) if mark else -2, numbers)
        if self.typed is None:
            return numbers
        unsigned = np.where(np.signbit(self.typed), np.inf, self.typed)
        return np.where(self.is_typed, unsigned, numbers)

    def names(self) -> tuple[Array, list[str]]:
        """Each cell's index among the different ones, or -1 if there are too many; and those."""
        texts = self.texts
        tables, indexes = block_builder.tables_for(len(texts), 0), np.empty(len(texts), np.int64)
        _number_names(texts.array(), texts.starts, texts.ends, tables, indexes)
        return indexes, list(map(self.name_in, block_builder.names_of(texts.text, tables)))


@long_kernel
def _read_numbers(text: Array, starts: Array, ends: Array, mark: int, numbers: Array) -> None:
    for i in range(len(numbers)):
        end = ends[i]
        at, mantissa = tokens.digits(text, starts[i], end, 0)
        power = 0
        if peek(text, at, end) == mark:
            point = at + 1
            at, mantissa = tokens.digits(text, point, end, mantissa)
            power = point - at
        at, number = tokens.to_double(at, mantissa, power)
        numbers[i] = number if at == end else np.nan if starts[i] == end else np.inf


@long_kernel
def _number_names(text: Array, starts: Array, ends: Array, tables: Tables, indexes: Array) -> None:
    for i in range(len(indexes)):
        start, end, digest = starts[i], ends[i], 0
        for at in range(start, end):
            digest = tokens.mix(digest, peek(text, at, end))
        indexes[i] = block_builder.intern(text, start, end - start, digest, tables)
