"""The roles that flags give to columns, and the questions that stand in for missing flags."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from shadowprice.errors import UsageError

COLUMN, MACHINE_COLUMN = "--column", "--machine-column"
NONE = "none"

# Each of these says what a row takes, or when it is over. Only one of a group can be given.
FORMS = ("load", "demand", "option", "span")
ENDS = ("end", "duration", "span")
STAY_LENGTHS = ("nights", "departure")
TIMES = ("time", "end", "span", "arrival", "departure")
# These are request fields whose columns are known by the very same name.
PLAIN = ("release", "machines", "chosen", "served", "max_share")
_ROLES = {
    COLUMN: (
        *("key", "id", "seq", "time", "end", "duration", "value", *FORMS, "resource", "labels"),
        *("arrival", *STAY_LENGTHS, "lead", *PLAIN),
    ),
    MACHINE_COLUMN: ("name", "capacity", "labels"),
}
# Those that several columns can have, each under a name of its own: `demand.cpu=#5`.
_MANY = ("load", "demand", "option", "capacity")
_COUNTS = ("s", "ms", "us", "ns", "min", "h", "d")
UNITS = {"time": (*_COUNTS, "excel"), "duration": _COUNTS, "value": ("night",)}


class Flag(NamedTuple):
    option: str
    role: str
    # Empty, or `NONE` where no column has that name, to say that there is none.
    column: str
    # What to call the resource, dimension or option.
    name: str = ""

    def __str__(self) -> str:
        return f"{self.role}{'.' * bool(self.name)}{self.name}={self.column}"


class Choice(NamedTuple):
    flags: tuple[Flag, ...]
    # Sample values, or what follows from it.
    about: str


class Question(Exception):
    """The evidence is weak. The likeliest choice comes first, and each of them settles it."""

    def __init__(self, text: str, blank: Flag, choices: Sequence[Choice]) -> None:
        super().__init__(text)
        self.text = text
        # The flag that an answer fills in, if it only names a column.
        self.blank = blank
        self.choices = choices


def as_words(flags: Iterable[Flag]) -> list[str]:
    """As a command line has them."""
    return [word for flag in flags for word in (flag.option, str(flag))]


def read_flag(option: str, text: str) -> Flag:
    whole_role, sign, column = text.partition("=")
    role, _, name = whole_role.partition(".")
    if role not in _ROLES[option] or not sign or (name and role not in _MANY):
        valid = ", ".join(_ROLES[option])
        raise UsageError(f"{option} {text}: expected ROLE=NAME, with a role among {valid}")
    if role == "capacity" and not name:
        raise UsageError(f"{option} {text}: say of what, as in capacity.cpu={column}")
    return Flag(option, role, column, name)


def check_flags(flags: Iterable[Flag]) -> None:
    """Refuse flags of one option that contradict each other."""
    seen: dict[tuple[str, str], Flag] = {}
    for flag in flags:
        is_single = flag.role not in _MANY or flag.name
        if seen.setdefault((flag.role, flag.name), flag) != flag and is_single:
            raise UsageError(f"{flag.option}: only one column can be the {flag.role}")
    filled = {flag.role: flag for flag in seen.values() if flag.column not in ("", NONE)}
    for group in FORMS, ENDS, STAY_LENGTHS:
        if len(both := [role for role in group if role in filled]) > 1:
            raise UsageError(f"{COLUMN}: give {both[0]} or {both[1]}, and not both")
