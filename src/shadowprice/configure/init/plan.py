"""Gives each column of a log and of its machine list a role, or raises the first `Question`."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from shadowprice.configure.init import names, roles
from shadowprice.configure.init.column import Column
from shadowprice.configure.init.draft import Draft
from shadowprice.configure.init.identity import find_key, find_named_fields, offer_status
from shadowprice.configure.init.layouts import Layout, count_nodes, recognise
from shadowprice.configure.init.loads import find_takes, find_value, is_cost, write_takes
from shadowprice.configure.init.machines import find_capacities, find_labels, find_name
from shadowprice.configure.init.roles import Flag
from shadowprice.configure.init.sample import Sample
from shadowprice.configure.init.stays import find_stay
from shadowprice.configure.init.times import find_timing, write_timing
from shadowprice.configure.init.toml import Setting, guess
from shadowprice.errors import UsageError
from shadowprice.formats.columns.recipe import DEFAULT_KEY

_ORDER = (
    *("key", "seq", "id", "time", "end", "duration", "value"),
    *(
        "load",
        "demand",
        "options",
        "span",
        "stay",
        "labels",
        "machine_count",
        *roles.PLAIN,
        "where",
        "missing",
    ),
)
# An empty marker in one of these is a name like any other: "NA" may be North America.
_NAMES = {"key", "id", "name", "resource"}


@dataclass
class Plan:
    log: Draft
    machines: Draft | None
    problem: str | None
    layout: Layout | None = None
    # The listed machines of the sample, and by dimension how the list gives their capacity.
    machine_names: list[str] = field(default_factory=list)
    capacities: dict[str, Any] = field(default_factory=dict)
    # Whether the resources are rooms or money, which have limits and no cost.
    has_limits_only: bool = False

    @property
    def columns(self) -> dict[str, Setting]:
        return {name: self.log.fields[name] for name in _ORDER if name in self.log.fields}

    @property
    def processors(self) -> int | None:
        """The size of the one pool that the log itself describes."""
        demand = self.log.fields.get("demand")
        is_pooled = demand and list(demand.value) == ["cpu"] and "machines" not in self.log.fields
        return self.layout.processors if self.layout and is_pooled and not self.machines else None


def make_plan(
    log: Sample, machines: Sample | None, flags: Sequence[Flag], problem: str | None
) -> Plan:
    draft = Draft(log, roles.COLUMN, flags)
    plan = Plan(draft, Draft(machines, roles.MACHINE_COLUMN, flags) if machines else None, problem)
    if draft.one("value") and problem == "balance":
        raise UsageError("--column value is for welfare, and --problem is balance")
    if not machines and (draft.one("labels") or any(f.option != roles.COLUMN for f in flags)):
        raise UsageError(f"--column labels and {roles.MACHINE_COLUMN} need --machines FILE")
    if log.are_requests:
        _plan_requests(plan)
    else:
        _plan_rows(plan)
    for own in filter(None, (plan.log, plan.machines)):
        _write_missing(own)
    offer_status(draft)
    return plan


def _plan_requests(plan: Plan) -> None:
    """Requests need no mapping, but for a key if they lack one."""
    draft, sample = plan.log, plan.log.sample
    if draft.given.keys() - (set() if sample.have_keys else {"key"}):
        raise UsageError(f"--column is for flat files, and {sample.source} holds requests")
    if not sample.have_keys:
        find_key(draft, has_machines=bool(plan.machines))
        draft.fields.setdefault("key", Setting({"text": DEFAULT_KEY}))
    if plan.machines:
        demands = [column for column in sample.columns if column.name.startswith("demand.")]
        _match_machines(plan, plan.machines, {column.leaf: column for column in demands})


def _plan_rows(plan: Plan) -> None:
    draft, machines = plan.log, plan.machines
    plan.layout = recognise(draft)
    find_key(draft, has_machines=bool(machines))
    find_named_fields(draft)
    if find_stay(draft, plan.problem):
        if machines:
            raise UsageError("--machines is for jobs, and stays load nights")
        plan.has_limits_only = True
        return
    timing = find_timing(draft)
    draft.use("end", *filter(None, [timing.end]))
    find_value(draft, plan.problem)
    takes = find_takes(draft, timing, machines.sample if machines else None)
    if takes.role == "span":
        draft.unuse("end")
        timing = timing._replace(end=None)
    if machines:
        if takes.role in ("option", "span"):
            raise UsageError(f"--machines goes with a demand, and not with --column {takes.role}")
        _match_machines(plan, machines, takes.columns)
        takes = takes._replace(columns={name: takes.columns[name] for name in plan.capacities})
    if plan.layout and not draft.flagged.intersection(roles.FORMS):
        takes = takes._replace(doubt=plan.layout.doubt)
    is_budget = takes.role == "load" and all(map(is_cost, takes.columns.values()))
    if is_budget and not machines and plan.problem != "balance":
        draft.fields.setdefault(
            "value", guess(1, "each request is worth 1, so the most are served.")
        )
    write_timing(draft, timing)
    write_takes(draft, takes, timing, on_machines=bool(machines) or "machines" in draft.fields)
    if machines:
        find_labels(draft, machines)
        if plan.layout and not draft.flagged.intersection(roles.FORMS):
            count_nodes(plan.layout, draft)
    spends = all(column.mentions(names.SPENDING) for column in takes.columns.values())
    plan.has_limits_only = spends and "load" in draft.fields


def _match_machines(plan: Plan, machines: Draft, demand: dict[str, Column]) -> None:
    if not demand:
        raise UsageError("--machines is for requests with a demand, and the log starts with none")
    plan.machine_names = find_name(machines).cells
    plan.capacities = find_capacities(machines, demand)


def _write_missing(draft: Draft) -> None:
    used = [c for c in draft.sample.columns if set(draft.uses.get(c.name, ())) - _NAMES]
    markers = sorted({marker for column in used for marker in column.markers})
    if "missing" in draft.fields:
        return
    if any(marker.startswith("-1") for marker in markers):
        others = [marker for marker in markers if not marker.startswith("-1")]
        draft.fields["missing"] = guess([-1, *others], "-1 stands for an empty cell.")
    elif markers:
        draft.fields["missing"] = Setting(markers, "These count as empty cells.")
