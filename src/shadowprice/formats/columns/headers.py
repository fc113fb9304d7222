"""Finds the config's columns in a header, whatever their letter case or spacing."""

import functools
import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence

from shadowprice.config.encodings import UNDECODED
from shadowprice.config.table import suggest
from shadowprice.errors import ConfigError
from shadowprice.formats.text.decoding import not_utf8

_BY_NUMBER = re.compile(r"#([1-9][0-9]{0,8})")


def numbered_header(width: int) -> list[str]:
    """The names of the columns of a table that has no header."""
    return [f"#{number}" for number in range(1, width + 1)]


def has_header(given: bool | None, wanted: Collection[str]) -> bool:
    """Columns that are all given by number need none, and a first row must not be lost as one."""
    if given is not None:
        return given
    return not wanted or not all(map(_BY_NUMBER.fullmatch, wanted))


def highest_number(names: Iterable[str]) -> int:
    """Of the columns that are given by number; 0 if none is."""
    return max((int(match[1]) for match in map(_BY_NUMBER.fullmatch, names) if match), default=0)


def count_found(names: Collection[str], header: Sequence[str]) -> int:
    return len(set(map(fold, names)).intersection(map(fold, header))) if names else 0


def find_columns(
    names: Iterable[str], header: Sequence[str], source: str, setting: str = "[columns]"
) -> dict[str, int]:
    """Each name's place. One that is spelt just as in the config wins over those that are near."""
    folded, places = list(map(fold, header)), {}
    for name in names:
        exact = [place for place, cell in enumerate(header) if cell == name]
        found = exact or [place for place, own in enumerate(folded) if own == fold(name)]
        if not found and (number := highest_number([name])):
            if number > len(header):
                raise ConfigError(
                    f"{setting} names {name!r}; {source} has {len(header)} columns, "
                    "unless [input] delimiter or comment should say otherwise"
                )
            found = [number - 1]
        if not found:
            hint = suggest(name, [cell[:100] for cell in header])
            if any(UNDECODED.search(cell) or "\0" in cell for cell in header):
                hint = not_utf8("its header").detail
            raise ConfigError(f"{setting} names {name!r}, which {source} lacks; {hint}")
        if len(found) > 1:
            both = f"columns {found[0] + 1} and {found[1] + 1}"
            raise ConfigError(f"{setting} names {name!r}, and {source} has it twice: {both}")
        places[name] = found[0]
    return places


# It is asked for the same names in every record.
@functools.lru_cache(maxsize=4096)
def _fold(name: str) -> str:
    return re.sub(r"[\s_\-\ufeff\u200b]", "", unicodedata.normalize("NFKC", name).casefold())


def fold(name: str) -> str:
    """What is left of a name without its letter case and spacing."""
    return _fold(name[:4096])
