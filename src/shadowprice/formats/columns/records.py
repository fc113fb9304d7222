"""Presents the fields of many JSON records as columns, for the `scanner`."""

from collections import defaultdict

import numpy as np

from shadowprice.config.input import Input
from shadowprice.core.jit import Array
from shadowprice.formats.columns.column import Column
from shadowprice.formats.columns.fields import splits
from shadowprice.formats.columns.headers import fold
from shadowprice.formats.json.members import MEMBER, NULL, OBJECT, OTHER, list_members
from shadowprice.formats.text.spans import Spans

# What a record has in place of a field that it lacks.
_ABSENT = np.array([(-1, -1, NULL, 0, 0, np.nan)], MEMBER)


class Records:
    """`plain` is cleared for each record whose fields `fields.find` might read in another way."""

    def __init__(self, texts: Spans) -> None:
        self._text = texts.text
        self.plain, self._members, self._names = list_members(texts)
        self._counts = np.bincount(self._members["name"], minlength=len(self._names))
        self._by_folded: defaultdict[str, list[int]] = defaultdict(list)
        for index, name in enumerate(self._names):
            self._by_folded[fold(name)].append(index)
        self._absent = _ABSENT.repeat(len(texts))
        self._fields: dict[str, Array] = {}
        self._inner: dict[str, tuple[Array, Records]] = {}

    def has(self, name: str) -> Array:
        """Which records have a value for the field, by any spelling."""
        found: Array = self._find(name)["kind"] != NULL
        return found

    def has_exactly(self, name: str) -> Array:
        """Which records have a value for the field, spelt just so."""
        found: Array = self._field(name)["kind"] != NULL
        for head, rest in splits(name):
            rows, inner = self._objects_in(head)
            found[rows] |= inner.has_exactly(rest)
        return found

    def column(self, name: str, settings: Input) -> Column:
        values = self._find(name)
        self.plain &= ~np.isin(values["kind"], (OBJECT, OTHER))
        texts = Spans(self._text, values["start"].copy(), values["end"].copy())
        return Column(texts, settings, typed=values["number"].copy())

    def _find(self, name: str) -> Array:
        """Each record's value. Only one spelling of the name is followed: the most common."""
        near = [
            (index, rest)
            for head, rest in [(name, None), *splits(name)]
            for index in self._by_folded.get(fold(head), ())
        ]
        if not near:
            return self._absent
        index, rest = max(near, key=lambda route: self._counts[route[0]])
        if others := [other for other, _ in near if other != index]:
            self.plain[self._members["owner"][np.isin(self._members["name"], others)]] = False
        head = self._names[index]
        return self._field(head) if rest is None else self._find_within(head, rest)

    def _find_within(self, outer: str, name: str) -> Array:
        self.plain &= np.isin(self._field(outer)["kind"], (NULL, OBJECT))
        rows, inner = self._objects_in(outer)
        values = self._spread(inner._find(name), rows)
        self.plain[rows] &= inner.plain
        return values

    def _objects_in(self, name: str) -> tuple[Array, "Records"]:
        """The records whose field holds an object, and those objects."""
        if name not in self._inner:
            values = self._field(name)
            rows = np.flatnonzero(values["kind"] == OBJECT)
            objects = Spans(self._text, values["start"][rows], values["end"][rows])
            self._inner[name] = rows, Records(objects)
        return self._inner[name]

    def _field(self, name: str) -> Array:
        """Each record's member of this very name."""
        if name not in self._names:
            return self._absent
        if name not in self._fields:
            places = np.flatnonzero(self._members["name"] == self._names.index(name))
            self._fields[name] = self._spread(
                self._members.take(places), self._members["owner"][places]
            )
        return self._fields[name]

    def _spread(self, values: Array, rows: Array) -> Array:
        """A value for every record, from those of the records at `rows`."""
        if len(rows) == len(self.plain):
            return values
        spread = _ABSENT.repeat(len(self.plain))
        spread.put(rows, values)
        return spread
