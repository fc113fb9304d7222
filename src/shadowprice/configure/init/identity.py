"""Which key a request has, which place, and the other fields that go by their own names."""

from shadowprice.configure.init import names, roles
from shadowprice.configure.init.column import MOST, Column, finite
from shadowprice.configure.init.draft import Draft, listed
from shadowprice.configure.init.toml import Setting, guess

_KEYS = ("key", "cluster", "market")
_THINGS = {"order", "booking", "bid", "auction", "reservation"}
_AMOUNTS = ("served", "max_share")


def find_key(draft: Draft, *, has_machines: bool) -> None:
    """Only a name speaks for a key. A status or a kind has few values too."""
    if draft.said("key"):
        if key := draft.one("key"):
            draft.put("key", key, Setting(key.text))
        return
    able = draft.free() + [column for column in draft.sample.columns if column.in_path]
    named = (column for name in _KEYS for column in able if column.words == {name})
    key = next(filter(_can_be_key, named), None)
    if key is None:
        return
    is_single = len(set(key.cells)) == 1 and draft.sample.is_whole and not key.in_path
    if has_machines and not is_single and not (key.in_path and key.name == "key"):
        raise draft.ask(
            "key", [], [key], doubt="Each key gets all of the listed machines to itself."
        )
    why = f"each {listed([key])} is a key, with resources of its own."
    draft.put(
        "key", key, Setting(key.text) if is_single or key.name == "key" else guess(key.text, why)
    )


def _can_be_key(column: Column) -> bool:
    """Where most rows have their own, it is the key of a database."""
    cells = list(filter(None, column.cells))
    is_shared = len(cells) < 10 or 2 * len(set(cells)) <= len(cells)
    return is_shared and len(cells) >= MOST * len(column.cells)


def offer_status(draft: Draft) -> None:
    """Which states count is for the user to say, so every row counts until then."""
    is_open = not (draft.said("where") or "where" in draft.fields or draft.sample.are_requests)
    for column in draft.free() if is_open else ():
        states = sorted(set(column.cells))
        if (
            names.says(column.words, names.STATUS, {"is", "order", "booking"})
            and 1 < len(states) <= 20
        ):
            why = f"To decide only some rows, add the next line with only their {listed([column])}."
            draft.offers.setdefault("where", Setting({column.name: states}, why))


def find_named_fields(draft: Draft) -> None:
    for role in ("seq", "id", *roles.PLAIN):
        if draft.said(role):
            column = draft.one(role)
        else:
            column = next((own for own in draft.free() if _suits(draft, role, own)), None)
        if column:
            draft.put(role, column, Setting(column.amount if role in _AMOUNTS else column.text))


def _suits(draft: Draft, role: str, column: Column) -> bool:
    """Whether a column has a field's name, and also holds what that field does."""
    if "{" in column.name or "}" in column.name:
        return False
    if role == "id":
        is_named = names.says(column.words, {"id", "name"}, _THINGS) or column.words == {"job"}
        return is_named and _is_unique_by_key(draft, column)
    if column.words != set(role.split("_")):
        return False
    if role == "seq":
        return column.is_whole and column.is_full and _is_unique_by_key(draft, column)
    if role in _AMOUNTS:
        shares = finite(column.numbers)
        return column.is_numeric and bool(((shares >= 0) & (shares <= 1)).all())
    if role == "release":
        # Where every row has a release, the word means something else, such as a version.
        return "id" in draft.fields and not column.is_full
    # A number of machines is not a list of them.
    return role != "machines" or not column.is_numeric


def _is_unique_by_key(draft: Draft, column: Column) -> bool:
    key = draft.sample.first_of(str(draft.fields["key"].value)) if "key" in draft.fields else None
    keys = key.cells if key else [""] * len(column.cells)
    pairs = [pair for pair in zip(keys, column.cells, strict=True) if pair[1]]
    return len(set(pairs)) == len(pairs)
