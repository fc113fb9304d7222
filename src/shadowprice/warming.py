"""Compiles kernels before they are needed, by a rehearsal with a few made-up events.

Which kernels a key needs depends only on the `Kind` of its model. So a rehearsal needs none of a
user's resources, and never runs a user's cost or oracle.
"""

import contextlib
import functools
import gc
import itertools
import multiprocessing
import os
import signal
import sys
import threading
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import replace

from shadowprice.config.checked import Config
from shadowprice.config.input import UNSET
from shadowprice.config.load import read_config
from shadowprice.config.settings import POLICIES, Model
from shadowprice.core import cost_table, jit, kernel_cache, policies
from shadowprice.fastpath.shortcut import Shortcut
from shadowprice.formats.packing import Batch, pack
from shadowprice.formats.values import to_json
from shadowprice.ledger.accounts.plan import Plan
from shadowprice.ledger.ledger import Ledger
from shadowprice.ledger.ordering.waiting import ListBag
from shadowprice.ledger.patches import patch_between, patched
from shadowprice.ledger.rules import Rules
from shadowprice.records.block import Block
from shadowprice.records.outputs import Rejected

# Long enough for the bound to freeze its first prices.
_HORIZON = 40
_JOB = {"demand": {"cpu": 1}, "value": 9}


class Kind(NamedTuple):
    problem: str
    policy: str
    limited: bool
    finishing: bool
    periodic: bool

    @staticmethod
    def of(model: Model) -> "Kind":
        flags = model.has_limits, bool(model.expire), Plan(model).needs_time
        return Kind(model.problem, model.policy, *flags)

    def config(self) -> Config:
        machine = {"cpu": {"limit": 30} if self.limited else {}}
        fields: dict[str, Any] = {
            "problem": self.problem,
            "policy": self.policy,
            "horizon": _HORIZON,
            "cost": {"kind": "power", "p": 2},
            "machines": {"a": machine, "b": machine},
        }
        if self.finishing:
            fields["completions"] = {}
        if self.periodic:
            fields["period"] = f"{_HORIZON}s"
        return read_config(fields)

    def rules(self) -> Rules:
        settings = self.config().default
        assert settings is not None
        return Rules(settings)


def kinds_in(config: Config) -> list[Kind]:
    return list(dict.fromkeys(Kind.of(model) for model in _models(config)))


def all_kinds() -> list[Kind]:
    return [
        Kind(problem, policy, *flags)
        for policy, problems in POLICIES.items()
        for problem in problems
        for flags in itertools.product((False, True), repeat=3)
    ]


def by_policy(kinds: Iterable[Kind]) -> list[list[Kind]]:
    """Those that share their longest kernel, and so are best rehearsed by the same process."""
    groups: defaultdict[object, list[Kind]] = defaultdict(list)
    for kind in kinds:
        groups[kind.rules().engine.policy.decide].append(kind)
    return list(groups.values())


def rehearse_all(kinds: Iterable[Kind]) -> None:
    for kind in kinds:
        rehearse(kind)


@functools.cache
def rehearse(kind: Kind) -> None:
    """Load or compile all that such a key can need, in a stream, a replay or the library."""
    rules = kind.rules()
    rules.engine.compile_decide()
    rules.engine.compile_others()
    # Other kinds of cost call these.
    ones = np.ones(len(rules.engine.cost.terms))
    cost_table.norm(ones, 2.0)
    cost_table.conjugate(rules.engine.cost_table, ones)
    Shortcut(rules, UNSET)
    patched(b"", patch_between(b"", b""))
    blocks = [_block(seq, event) for seq, event in enumerate(_events(kind))]
    # A stream that gets each pair the wrong way round, and opens its state anew every time.
    saved, reorder_bag, journal = None, ListBag(), ListBag()
    for place in sorted(range(len(blocks)), key=lambda seq: seq ^ 1):
        ledger = Ledger("k", rules, reorder_bag, saved, journal=journal)
        _play(ledger.on_events(blocks[place], 0.0))
        saved = ledger.snapshot()
    # A copy.
    list(ledger.on_events(blocks[0], 0.0))
    ledger = Ledger("k", rules, ListBag())
    _play(ledger.on_log([block.to_bytes() for block in blocks]))
    _play(Ledger("k", rules, ListBag(), ledger.export()).on_end())


@contextlib.contextmanager
def compiling_policies(config: Config, names: Sequence[str] = ()) -> Iterator[bool]:
    """While this process goes on, two others compile the policies that are not yet cached.

    These are the config's own, or else those of `names` that fit it, in the order of their use.
    Gives whether there are any.
    """
    models = {Kind.of(model): model for model in _models(config)}
    cold = dict.fromkeys(
        kind._replace(policy=name)
        for kind, model in models.items()
        for name in names or [kind.policy]
        if kind.problem in POLICIES[name] and _is_cold(replace(model, policy=name))
    )
    # A fork need not import again, but is only safe with one thread.
    forks = sys.platform == "linux" and threading.active_count() == 1
    context: Any = multiprocessing.get_context("fork" if forks else "spawn")
    with contextlib.ExitStack() as stack:
        if cold and (os.cpu_count() or 1) > 1 and kernel_cache.folder():
            for leading in (True, False):
                helper = context.Process(target=_compile, args=(list(cold), leading), daemon=True)
                helper.start()
                stack.callback(helper.join)
                stack.callback(helper.kill)
        yield bool(cold)


def _compile(kinds: list[Kind], leading: bool) -> None:
    """The leader takes the long kernels. The other takes the short ones, and then helps it."""
    # Ctrl-C is for the main process, which ends this one.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    gc.disable()
    # Numba would import SciPy, for linear algebra that no kernel has.
    sys.modules.setdefault("scipy", None)  # type: ignore[arg-type]
    engines = [kind.rules().engine for kind in kinds]
    if not leading:
        if sys.platform != "win32":
            # With two cores, the short kernels must not hold up the long one.
            os.nice(5)
        for engine in engines:
            engine.compile_others()
    # The two start from opposite ends, so that neither waits for the other until they meet.
    for engine in engines if leading else engines[:0:-1]:
        engine.compile_decide()


def _models(config: Config) -> list[Model]:
    return [settings.model for settings in config.all_settings()]


def _is_cold(model: Model) -> bool:
    return jit.is_uncompiled(policies.policy_for(model).decide)


def _events(kind: Kind) -> list[dict[str, Any]]:
    """Each sort of event, and more requests than an epoch has."""
    events: list[dict[str, Any]] = [_JOB | {"id": f"j{i}"} for i in range(_HORIZON + 4)]
    events += [_JOB | {"quote": True}, {"charge": {"a.cpu": 1}}]
    if kind.finishing:
        events += [{"release": "j0"}, {"release": "early", "used": {"cpu": 1}}]
        events += [_JOB | {"id": "early"}, _JOB | {"id": "short", "duration": 1}]
        events += [_JOB | {"id": "again"}] * 2
    changes = [("add", "c"), ("drain", "a"), ("resume", "a"), ("remove", "a")]
    for action, machine in changes:
        like = {"like": "b"} if action == "add" else {}
        events.append({"change": {"action": action, "machine": machine, **like}})
    return [*events, _JOB]


def _block(seq: int, event: dict[str, Any]) -> Block:
    place = {"key": "k", "seq": seq, "time": f"2026-01-01T00:{seq // 60:02}:{seq % 60:02}Z"}
    texts = [to_json(place | event)]
    [(_, block)] = _pack(Batch("log", [seq + 1], texts, texts))
    return block


def _pack(batch: Batch) -> Iterator[tuple[str, Block]]:
    for item in pack(batch):
        assert not isinstance(item, Rejected), item
        yield item


def _play(outputs: Iterable[object]) -> None:
    for output in outputs:
        assert not isinstance(output, Rejected), output
