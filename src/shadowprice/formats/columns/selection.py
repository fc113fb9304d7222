"""Which fields of a record are read. The others cannot spoil it, and reach no output."""

import functools
from collections.abc import Iterable, Sequence
from typing import Any

from shadowprice.config.columns import Columns
from shadowprice.formats.columns.headers import fold
from shadowprice.formats.request import REQUEST_FIELDS, Option

# The names in a map come from the data, so there is no end to them.
_MOST_REMEMBERED = 10_000


class Selection:
    """Some fields of a record, or of each record in a list. A dot names a field within a field.

    Names in `near` are matched as `[columns]` matches them, whatever their case and spacing.
    """

    def __init__(self, exact: Iterable[str] = (), near: Iterable[str] = ()) -> None:
        self._exact, self._near = set(exact), set(map(fold, near))
        self._found: dict[str, Selection | None] = {}

    def within(self, name: str) -> "Selection | None":
        """What is used of a field: `WHOLE`, some of its own fields, or None."""
        if self is WHOLE:
            return WHOLE
        if name in self._found:
            return self._found[name]
        found = self._find(name)
        if len(self._found) < _MOST_REMEMBERED:
            self._found[name] = found
        return found

    def pick(self, value: Any) -> Any:
        """The value without the fields that are not used."""
        if isinstance(value, list):
            return list(map(self.pick, value))
        if not isinstance(value, dict):
            return value
        return {
            name: member if inner is WHOLE else inner.pick(member)
            for name, member in value.items()
            if (inner := self.within(name))
        }

    def left_out(self, paths: Iterable[str]) -> list[str]:
        """Those of these fields that are not read. No record will show them."""

        def within(selection: Selection | None, name: str) -> Selection | None:
            return selection and selection.within(name)

        whole: Selection | None = self
        unread = (path for path in dict.fromkeys(paths) if not self.within(path))
        return [path for path in unread if not functools.reduce(within, path.split("."), whole)]

    def _find(self, name: str) -> "Selection | None":
        folded = fold(name)
        if name in self._exact or folded in self._near:
            return WHOLE
        exact, near = _below(name, self._exact), _below(folded, self._near)
        return Selection(exact, near) if exact or near else None


WHOLE = Selection()


def selection_for(
    columns: Columns | None, keep: Sequence[str], fields: Iterable[str] = REQUEST_FIELDS
) -> Selection:
    """These of a request's own fields, and those that `[columns]` and `output.keep` name."""
    own = [path for name in fields for path in (_of_options(name) if name == "options" else [name])]
    if columns is None:
        return Selection(own, keep)
    named = columns.needed()
    if options := columns.renamed.get("options"):
        named = [name for name in named if name != options] + _of_options(options)
    return Selection(own, [*named, *keep])


def _of_options(field: str) -> list[str]:
    return [f"{field}.{name}" for name in Option.__struct_fields__]


def _below(field: str, names: Iterable[str]) -> list[str]:
    return [name.removeprefix(f"{field}.") for name in names if name.startswith(f"{field}.")]
