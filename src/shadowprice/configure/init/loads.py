"""What a request is worth, and what it takes."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from shadowprice.configure.init import names, roles
from shadowprice.configure.init.column import MOST, Column, constant, finite, multiplied
from shadowprice.configure.init.draft import Draft, listed, resource_name
from shadowprice.configure.init.roles import Choice
from shadowprice.configure.init.sample import Sample
from shadowprice.configure.init.times import Timing
from shadowprice.configure.init.toml import Setting, guess
from shadowprice.errors import UsageError
from shadowprice.formats.columns.headers import fold

# Columns may be one job on different machines if their logarithms move together this closely, and
# if neither is usually more than this many times the other.
_TOGETHER, _APART = 0.8, 20.0
# How many columns are compared with all the others, so that a wide table is not slow.
_SEEDS = 20
_DAY = 86_400


class Takes(NamedTuple):
    # One of `roles.FORMS`.
    role: str
    columns: dict[str, Column]
    # Why it is a guess, if it is.
    doubt: str = ""


def find_value(draft: Draft, problem: str | None) -> None:
    value = draft.one("value")
    if value and value.unit:
        raise UsageError("--column value: a price for each night needs --column nights=NAME")
    if value:
        draft.put("value", value, Setting(value.amount))
        return
    if problem == "balance":
        return
    prices = [] if draft.said("value") else money(draft)
    sure = [c for c in prices if names.says(c.words, names.WORTH, names.OF_WORTH)]
    sure = sure or (prices if problem == "welfare" else [])
    if len(sure) == 1 and sure[0].is_full:
        why = f"a request's value is its {listed(sure)}, so the problem is welfare."
        draft.put("value", sure[0], guess(sure[0].amount, why))
        return
    if problem == "welfare":
        able = prices or [column for column in draft.amounts() if not column.dimension]
        if draft.said("value") or not able:
            raise UsageError("welfare needs a value; name its column with --column value=NAME")
        raise draft.ask("value", able, optional=False)
    if able := [*sure, *prices]:
        is_likely = able[0].is_full and np.median(finite(able[0].sizes)) > 0
        raise draft.ask("value", able if is_likely else [], able)


def money(draft: Draft, *more_words: str) -> list[Column]:
    wanted = names.WORTH | names.PRICE | set(more_words)
    return [
        column
        for column in draft.free()
        if column.mentions(wanted) and column.is_numeric and not column.words & names.LABEL
    ]


def find_takes(draft: Draft, timing: Timing, machines: Sample | None) -> Takes:
    is_valued = "value" in draft.fields
    role = "load" if is_valued else "demand"
    for given in filter(draft.each, roles.FORMS):
        return Takes(given, draft.each(given))
    if draft.said("load", "demand"):
        return Takes("demand" if draft.said("demand") else role, _one_each(draft))
    amounts = draft.amounts()
    is_open = not machines and not draft.said("option")
    models = [column for column in amounts if column.words & names.ACCELERATOR]
    if is_open and len(_alike(models)) > 1:
        why = f"the machines are {listed(models)}, and a cell is the job's load if it goes there."
        return Takes("option", _by_name(models), why)
    sizes, doubt = _sizes(draft, amounts, machines)
    costs = [] if machines else [column for column in amounts if is_cost(column)]
    budgets = [draft.choice("load", c)._replace(about="it is spent from a budget") for c in costs]
    if sizes and costs and not doubt:
        doubt = f"Is {listed(costs)} spent from a budget?"
    if sizes and not doubt:
        why = f"what a request takes is its {listed(sizes)}."
        return Takes(role, _by_name(sizes), "" if machines else why)
    span = timing.end if is_valued and not (sizes or machines) and _is_trip(draft, timing) else None
    if span and (span.mentions({"dropoff"}) or not amounts):
        why = "the resources are the hours of the day, and a row takes the minutes that it spans."
        return Takes("span", {"": span}, why)
    if not doubt and len(amounts) == 1 and _is_only_size(draft, amounts[0]):
        return Takes(role, _by_name(amounts), f"what a request takes is its {listed(amounts)}.")
    choices = budgets + ([draft.choice(role, *sizes)] if sizes else [])
    choices += _with_copies(draft, role, sizes, amounts)
    choices += [draft.choice("span", span)] if span else []
    choices += _by_likelihood(draft, role, amounts, timing, is_open)
    raise draft.ask(role, choices, doubt=doubt)


def is_cost(column: Column) -> bool:
    return names.says(column.words, names.COST, names.OF_WORTH - {"price"})


def write_takes(draft: Draft, takes: Takes, timing: Timing, *, on_machines: bool) -> None:
    role, columns, doubt = takes
    amounts = {name: column.amount for name, column in columns.items()}
    # A job that needs no GPU often has an empty cell. A cost that is not known is not free.
    gaps = [name for name, c in columns.items() if c.has_gaps and c.dimension and role != "option"]
    if gaps and len(columns) > 1:
        amounts |= {name: columns[name].amount_or(0) for name in gaps}
        said = f"an empty cell of {listed(columns[name] for name in gaps)} counts as 0."
        doubt = f"{doubt[:-1]}, and {said}" if doubt else said
    resource = draft.one("resource")
    if role == "span":
        [end] = columns.values()
        assert timing.time
        if len(timing.time.parts + end.parts) > 2:
            raise UsageError("--column span: its start and its end must each be one column")
        field = "span"
        amounts = {"start": timing.time.name, "end": end.name, "resource": "h%H", "unit": "1m"}
    elif role == "option":
        field, amounts = "options", {name: {name: amount} for name, amount in amounts.items()}
    elif role == "demand" or on_machines or "value" not in draft.fields:
        field = "demand"
    else:
        field = "load"
        if not draft.said("resource") and len(amounts) == 1:
            resource = next((c for c in draft.free() if c.name.lower() == "resource"), None)
    if resource:
        if field != "load" or len(amounts) > 1:
            raise UsageError("--column resource goes with a value and one load")
        amounts = {f"{{{resource.name}}}": amounts.popitem()[1]}
        draft.use("resource", resource)
    draft.use("option" if role == "option" else field, *columns.values())
    draft.fields[field] = guess(amounts, doubt) if doubt else Setting(amounts)


def _one_each(draft: Draft) -> dict[str, Column]:
    return {"requests": constant(1, draft.sample.rows)}


def _by_name(columns: list[Column]) -> dict[str, Column]:
    return {resource_name(column): column for column in columns}


def _sizes(
    draft: Draft, amounts: list[Column], machines: Sample | None
) -> tuple[list[Column], str]:
    """The columns whose names say that they are sizes, and any reason to doubt them."""
    kinds: defaultdict[str, list[Column]] = defaultdict(list)
    for column in amounts:
        if column.dimension:
            kinds[column.dimension].append(column)
    if {"input tokens", "output tokens"} <= kinds.keys():
        # It is their sum, and would count them twice.
        kinds.pop("tokens", None)
    sizes = [max(own, key=lambda c: c.mentions(names.REQUESTED)) for own in kinds.values()]
    shared = [column for column in amounts if machines and _is_also_in(machines, column)]
    for kind, own in kinds.items():
        if len(own) > 1:
            return sizes, f"{listed(own)} are each an amount of {kind}."
    if sizes and shared:
        return sizes + shared, f"The machine list has {listed(shared)} too."
    others = [column for column in amounts if not column.dimension]
    if hinted := [c for c in others if names.hinted_dimensions(c.words) - kinds.keys()]:
        return sizes + hinted, f"A request may take {listed(hinted)}, whose meaning is not known."
    for column in draft.free():
        if column.dimension and not column.is_amount and _has_figures(column):
            return sizes, f"Not all of {listed([column])} can be read as numbers."
    if sizes and (copies := _copies(amounts)):
        return sizes, f"A row may stand for as many jobs as {listed(copies)} says."
    if sizes and not machines and _lists_machines(draft):
        return sizes, "This looks like a list of machines, which belongs after --machines."
    return sizes or shared, ""


def _is_also_in(machines: Sample, column: Column) -> bool:
    """Whether the machines have an amount of this name, which is not known to be a size."""
    if column.dimension or column.mentions(names.PRICE | names.SPENDING) or column.name[0] == "#":
        return False
    return any(fold(own.name) == fold(column.name) and own.is_amount for own in machines.columns)


def _has_figures(column: Column) -> bool:
    return 2 * sum(cell.lstrip("<>=~-")[:1].isdigit() for cell in column.filled) > len(
        column.filled
    )


def _copies(amounts: list[Column]) -> list[Column]:
    named = [column for column in amounts if names.says(column.words, names.COPIES, names.COUNT)]
    return [column for column in named if finite(column.sizes).max() > 1]


def _with_copies(
    draft: Draft, role: str, sizes: list[Column], amounts: list[Column]
) -> list[Choice]:
    if not sizes:
        return []
    return [
        draft.choice(role, *(multiplied([size, count]) for size in sizes))
        for count in _copies(amounts)
    ]


def _lists_machines(draft: Draft) -> bool:
    first = draft.sample.columns[0]
    is_named = names.says(first.words, names.MACHINE, {"name", "id"})
    return is_named and first.is_unique and ["time"] not in draft.uses.values()


def _is_trip(draft: Draft, timing: Timing) -> bool:
    """Whether rows last less than a day, so that they could load the hours of the day."""
    time, end = timing.time, timing.end
    if not time or not end or not end.is_date or draft.said(*roles.ENDS):
        return False
    is_short = ((end.times - time.times) < _DAY).mean() >= MOST
    return bool(is_short) and len(time.parts + end.parts) == 2


def _is_only_size(draft: Draft, column: Column) -> bool:
    """A vague name will do if no other column holds amounts, and any name beside only a value."""
    if names.says(column.words, names.SOME_SIZE, names.COUNT, names.SIZE_UNIT.keys()):
        return True
    return "value" in draft.fields and draft.sample.has_header and draft.free() == [column]


def _by_likelihood(
    draft: Draft, role: str, amounts: list[Column], timing: Timing, may_be_options: bool
) -> list[Choice]:
    full = [column for column in amounts if column.is_full]
    spending = [c for c in full if role == "load" and c.mentions(names.SPENDING)]
    spending.sort(key=lambda column: not column.mentions(names.SPENDING - {"price"}))
    named = spending + [column for column in full if column.mentions(names.QUANTITY)]
    alike = _alike(amounts) if may_be_options else []
    none = draft.none(role)
    first = [draft.choice(role, column) for column in named]
    if not draft.sample.has_header and (shaped := list(filter(_has_usual_sizes, full))):
        first.append(draft.choice(role, *shaped))
    elif timing.end or timing.duration:
        # What a row used up in all is not what it held while it lasted.
        first.insert(0, none)
    options = (
        [draft.choice("option", *alike)._replace(about="one job on each of these machines")]
        if alike
        else []
    )
    return [*(first or [none]), *options, *(draft.choice(role, c) for c in amounts)]


def _has_usual_sizes(column: Column) -> bool:
    """Cores and memory come in a few sizes, of which the largest is several times the least."""
    sizes = np.unique(finite(column.sizes))
    return bool(2 < len(sizes) <= 20 and 0 < 8 * sizes[0] <= sizes[-1] and np.diff(sizes).max() > 1)


def _alike(columns: list[Column]) -> list[Column]:
    """The largest group of columns that move with one of them; empty if none do."""

    def are_alike(one: Column, other: Column) -> bool:
        both = (one.sizes > 0) & (other.sizes > 0)
        x, y = np.log(one.sizes[both]), np.log(other.sizes[both])
        if len(x) < 3 or not (np.ptp(x) and np.ptp(y)):
            return False
        is_near = abs(np.median(x - y)) < np.log(_APART)
        return bool(is_near and np.corrcoef(x, y)[0, 1] > _TOGETHER)

    groups = ([other for other in columns if are_alike(one, other)] for one in columns[:_SEEDS])
    return max((group for group in groups if len(group) > 1), key=len, default=[])
