"""A mapping in the making: the roles that are settled, and the settings that follow from them."""

from collections import defaultdict
from collections.abc import Iterable

from shadowprice.configure.init import names, roles
from shadowprice.configure.init.column import Column, finite
from shadowprice.configure.init.roles import ROLES, Choice, Flag, Question
from shadowprice.configure.init.sample import Sample
from shadowprice.configure.init.toml import Setting, quote
from shadowprice.errors import UsageError

_MOST_CHOICES = 12


class Draft:
    """Of the log, or of the machine list. `option` is the flag that speaks of its columns."""

    def __init__(self, sample: Sample, option: str, flags: Iterable[Flag]) -> None:
        self.sample, self.option = sample, option
        # Role -> its columns by name, from a flag or a standard layout. None means there is none.
        self.given: dict[str, dict[str, Column | None]] = {}
        # Role -> what a layout suggests that was only half recognised.
        self.hints: dict[str, list[Choice]] = {}
        # Settings that are written as comments, each with the reason to want it.
        self.offers: dict[str, Setting] = {}
        # The fields of `[columns]` or `[machine_list]`, and of `[input]`.
        self.fields: dict[str, Setting] = {}
        self.input = dict(sample.input)
        # By the name of each column that is used, what it is used as.
        self.uses: defaultdict[str, list[str]] = defaultdict(list)
        own = [flag for flag in flags if flag.option == option]
        roles.check_flags(own)
        self.flagged = {flag.role for flag in own}
        for flag in own:
            if flag.role == "where":
                self._keep_only(flag)
                continue
            column = self._find(flag)
            name = flag.name or (resource_name(column) if column else "")
            self.given.setdefault(flag.role, {})[name] = column

    def _find(self, flag: Flag) -> Column | None:
        if not flag.column or (flag.column == roles.NONE and not self.sample.first_of(roles.NONE)):
            return None
        role = ROLES[flag.option][flag.role]
        try:
            return self.sample.find(flag.column, is_time=role.is_time, units=role.units)
        except UsageError as error:
            raise UsageError(f"{flag.option} {flag}: {error}") from None

    def _keep_only(self, flag: Flag) -> None:
        name, _, values = flag.column.partition(":")
        if column := self._find(flag._replace(column=name)):
            if not values:
                raise UsageError(
                    f"{flag.option} {flag}: list the values to keep, as in {flag}:DONE,OK"
                )
            self.put("where", column, Setting({column.name: values.split(",")}))

    def said(self, *any_of: str) -> bool:
        return any(role in self.given or role in self.flagged for role in any_of)

    def each(self, role: str) -> dict[str, Column]:
        return {name: column for name, column in self.given.get(role, {}).items() if column}

    def one(self, role: str) -> Column | None:
        return next(iter(self.each(role).values()), None)

    def free(self, columns: Iterable[Column] | None = None) -> list[Column]:
        """Those that hold something and have no role yet, of these or of all."""
        taken = {name for role in self.given for c in self.each(role).values() for name in c.parts}
        taken.update(self.uses)
        return [
            column
            for column in (self.sample.considered if columns is None else columns)
            if column.filled and not column.in_path and taken.isdisjoint(column.parts)
        ]

    def amounts(self) -> list[Column]:
        """The free columns that could be how much a row takes, or what it is worth."""
        dated = {name for column in self.sample.dates for name in column.parts}
        return [
            column
            for column in self.free()
            if column.is_amount
            and column.name not in dated
            and (column.dimension or self._could_be_size(column))
        ]

    @staticmethod
    def _could_be_size(column: Column) -> bool:
        is_label = bool(column.words & names.LABEL) and not {"no", "of"} <= column.words
        is_time = column.is_on_calendar and bool(column.words & names.MOMENT)
        return not is_label and not is_time and bool(finite(column.sizes).max() > 0)

    def use(self, role: str, *columns: Column) -> None:
        for name in (name for column in columns for name in column.parts):
            if role not in self.uses[name]:
                self.uses[name].append(role)

    def unuse(self, role: str) -> None:
        for name, own in list(self.uses.items()):
            if own == [role]:
                del self.uses[name]
            elif role in own:
                own.remove(role)

    def put(self, field: str, column: Column, setting: Setting) -> None:
        self.use(field, column)
        self.fields[field] = setting

    def choice(self, role: str, *columns: Column, unit: str = "", name: str = "") -> Choice:
        suffix = f":{unit}" if unit else ""
        flags = tuple(Flag(self.option, role, c.name + suffix, name) for c in columns)
        return Choice(flags, columns[0].examples if len(columns) == 1 else "")

    def ask(
        self,
        role: str,
        likely: Iterable[Column | Choice],
        others: Iterable[Column | Choice] = (),
        *,
        doubt: str = "",
        name: str = "",
        optional: bool = True,
    ) -> Question:
        """That there is no such column comes last, unless none is `likely`."""
        first, rest = (
            [own if isinstance(own, Choice) else self.choice(role, own, name=name) for own in some]
            for some in ([*self.hints.get(role, ()), *likely], others)
        )
        about = ROLES[self.option][role]
        none = [self.none(role, name)] if optional and about.without else []
        choices = [*first, *rest][:_MOST_CHOICES] + none if first else none + rest[:_MOST_CHOICES]
        distinct = list({choice.flags: choice for choice in choices}.values())
        return Question(
            f"{doubt} {about.question}".strip(), Flag(self.option, role, "", name), distinct
        )

    def none(self, role: str, name: str = "") -> Choice:
        word = "" if self.sample.first_of(roles.NONE) else roles.NONE
        return Choice((Flag(self.option, role, word, name),), ROLES[self.option][role].without)

    def listing(self) -> list[str]:
        """Every column, with what it is used as."""
        every = [column.name for column in self.sample.columns]
        used = [name for name in every if name in self.uses]
        lines = [f"Used: {quote(name)} as {' and '.join(self.uses[name])}" for name in used]
        if unused := [name for name in every if name not in self.uses]:
            lines.append(f"Not used: {', '.join(map(quote, unused))}")
        return lines


def resource_name(column: Column) -> str:
    """For a resource. Braces would be taken for a placeholder, and a flag ends a role at "="."""
    return column.name.translate(str.maketrans("{}=", "()-"))


def listed(columns: Iterable[Column]) -> str:
    """Their names, for a sentence."""
    *others, last = (quote(column.name) for column in columns)
    return f"{', '.join(others)} and {last}" if others else last
