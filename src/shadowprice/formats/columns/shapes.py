"""Tells a record that is already a request from one that `[columns]` must map.

One config meets both, since `play` sends requests into the topic that the config then reads. So a
mapped record must always pass for a request here, or it would be mapped twice.
"""

from collections.abc import Iterable
from typing import Any

import msgspec

from shadowprice.config.columns import PLACEHOLDER, Columns
from shadowprice.formats.columns.records import UNREADABLE, Record, has, splits
from shadowprice.formats.request import REQUEST_FIELDS

_FORMS: dict[str, tuple[type, ...]] = {
    "options": (list,),
    "load": (dict,),
    "demand": (dict,),
    "spec": (dict, str),
    "release": (str, int, float),
    "change": (dict,),
    "charge": (dict,),
}


class _AnyObject(msgspec.Struct, gc=False):
    pass


class Shapes:
    def __init__(self, columns: Columns) -> None:
        self._columns = columns
        self._of_loads = columns.of_loads()
        # The fields that `[columns]` names and no request has.
        self._foreign = [name for name in columns.needed() if _is_foreign(name, columns)]
        # Those that show a record to be of the mapped shape, even if it has a load of our kind.
        self._signs = [name for name in self._foreign if name in self._of_loads] or self._foreign
        self._maps_releases = "release" in columns.texts or columns.only_renames
        # The outermost fields that may hold a foreign one.
        self.foreign_roots = _roots(self._foreign)
        self._probe = _probe(_roots(self._signs))

    def looks_like_request(self, text: bytes) -> bool:
        """A quick look, which builds next to nothing. If it says no, `is_request` decides."""
        try:
            seen = self._probe(text)
        except UNREADABLE:
            return False
        return seen.options is not None or seen.load is not None or seen.demand is not None

    def is_request(self, record: Record) -> bool:
        """Whether it is in our form, valid or not, with nothing to map but perhaps its key."""
        forms = [name for name in _FORMS if record.get(name) is not None]
        sound = [name for name in forms if type(record[name]) in _FORMS[name]]
        if not sound:
            return bool(forms) and not self.has_mapped_field(record)
        if record.get("key") is None and (
            self._columns.only_renames or _has_any(record, self._of_loads)
        ):
            return False
        loadless = "release" in sound or "change" in sound
        signs = self._foreign if loadless and self._maps_releases else self._signs
        ours = ["charge"] if sound == ["charge"] else []
        if "release" in sound:
            ours = ["earned", "used"] if isinstance(record.get("used"), dict) else ["earned"]
        return not _has_any(record, [name for name in signs if name not in ours])

    def has_mapped_field(self, record: Record) -> bool:
        """Whether it has a field that a load is read from, or a named one that requests lack."""
        return _has_any(record, self._foreign + self._of_loads)


def _is_foreign(name: str, columns: Columns) -> bool:
    """Whether no request has this field, or at least none that the mapping makes."""
    # Most events do not have these, so a column of that name is the user's own. `is_request` allows
    # for the events that do.
    if name in REQUEST_FIELDS and name not in ("used", "earned", "charge"):
        return any(field == name and form != name for form, field in columns.renamed.items())
    outer, _, inner = name.partition(".")
    if outer in ("used", "charge") and inner in getattr(columns, outer):
        return False
    if columns.only_renames:
        kept = ("change",) if columns.renamed else ("load", "demand", "spec", "change")
        return outer not in kept
    if columns.options or outer != ("demand" if columns.demand else "load"):
        return True
    written = columns.demand or columns.load
    return not (
        inner in written or columns.span or columns.stay or any(map(PLACEHOLDER.search, written))
    )


def _has_any(record: Record, names: Iterable[str]) -> bool:
    return any(has(record, name) for name in names)


def _roots(names: list[str]) -> frozenset[str]:
    return frozenset([*names, *(head for name in names for head, _ in splits(name))])


def _probe(absent: frozenset[str]) -> Any:
    """A decoder that fails unless there is a key, and each of `absent` is missing or null."""
    kinds: dict[str, Any] = {
        "key": str | int,
        "options": list[msgspec.Raw] | None,
        "load": _AnyObject | None,
        "demand": _AnyObject | None,
    }
    # msgspec takes no field whose name JSON must escape. Then nothing passes the quick look.
    nameable = all(name.isprintable() and not {'"', "\\"} & set(name) for name in absent)
    others = {f"other{i}": name for i, name in enumerate(absent - set(kinds)) if nameable}
    for name in ("options", "load", "demand"):
        if name in absent or not nameable:
            kinds[name] = None
    fields: list[Any] = [("key", kinds.pop("key"))]
    fields += [(name, kind, None) for name, kind in (kinds | dict.fromkeys(others)).items()]
    seen = msgspec.defstruct("Seen", fields, rename=others, gc=False)
    return msgspec.json.Decoder(seen).decode
