"""Opens the ledgers of a stream's keys from what is saved of them, and closes those that expire."""

import contextlib
import logging
import math
import time
from collections.abc import Iterable

from shadowprice.beam import metrics
from shadowprice.beam.step import StepSettings
from shadowprice.beam.stream.shard import Items, Key, Shard
from shadowprice.config.checked import Config
from shadowprice.errors import DamagedStateError
from shadowprice.ledger.faults import UNKNOWN_KEY
from shadowprice.ledger.idle import TOMBSTONE, is_tombstone
from shadowprice.ledger.ledger import Ledger, set_aside
from shadowprice.ledger.rules import RuleBook, Rules, saved_rules
from shadowprice.ledger.upgrade import open_snapshot
from shadowprice.records.outputs import Rejected

# The reason and detail with which a key's events are rejected.
Refusal = tuple[str, str]


class Opener:
    """A key whose state is damaged keeps it as it is, and harms no other."""

    def __init__(self, step: StepSettings) -> None:
        self._step = step
        self.rule_book = RuleBook()
        self._initial = step.exported()
        self.awake_since = time.time() if step.wall_clock else -math.inf
        self._damaged: set[str] = set()

    def ledger(self, shard: Shard, name: str) -> Ledger | Refusal:
        """Under today's config, or while the key has a script, under that script's."""
        key = shard.touch(name) if name in shard.keys else None
        if key and key.ledger and not key.trace.script:
            return key.ledger
        if (rules := self.earlier_rules(name, key) or self.todays_rules(name)) is None:
            return UNKNOWN_KEY
        key, step = shard.touch(name), self._step
        _close_unless_under(key, rules)
        if key.ledger:
            return key.ledger
        saved = key.snapshot() or self._initial.get(name) or step.learned(name)
        waiting, jobs = _copies_of_bags(key)
        try:
            ledger = Ledger(name, rules, waiting, saved, self.awake_since, jobs, feed=step.feed)
        except DamagedStateError as error:
            self._note_damage(name, error)
            return "bad_state", str(error)
        if ledger.lacks_lessons() and (taught := step.learned(name)):
            ledger.learn_from(taught)
        key.ledger, key.rules, key.waiting, key.jobs = ledger, rules, waiting, jobs
        return ledger

    def todays_rules(self, name: str) -> Rules | None:
        settings = self._step.config.for_key(name)
        return self.rule_book[settings] if settings else None

    def earlier_rules(self, name: str, key: Key | None) -> Rules | None:
        """Those of the key's script, if the config has been edited since those steps were taken."""
        if not (key and key.trace.script):
            return None
        today, model = self.todays_rules(name), key.trace.models[0]
        if today and today.saved_model == model:
            return None
        settings = today.settings if today else next(self._step.config.all_settings())
        rules = saved_rules(settings, model)
        return None if today and today.digest == rules.digest else rules

    def has_followed_edit(self, name: str, key: Key) -> bool:
        """Whether the key's state is under today's config already."""
        today, data = self.todays_rules(name), key.snapshot()
        if today and data and not is_tombstone(data):
            with contextlib.suppress(DamagedStateError):
                return open_snapshot(name, today, data, *_copies_of_bags(key)).config is today
        return False

    def end_script(self, name: str, key: Key) -> None:
        """An edit that has waited for it takes effect when the key is next opened."""
        _close_unless_under(key, self.todays_rules(name))

    def forget(self, name: str, key: Key, expired: Ledger) -> None:
        metrics.count("keys_expired")
        remains = expired.remains() or (TOMBSTONE if name in self._initial else b"")
        key.ledger, key.unsaved = None, remains
        if not remains or is_tombstone(remains):
            key.jobs.clear()

    def set_aside(self, name: str, key: Key) -> list[Rejected]:
        """For a key that the config no longer has. Returns the events that were waiting."""
        if is_tombstone(saved := key.snapshot()):
            return []
        others = next(self._step.config.all_settings())
        waiting, jobs = _copies_of_bags(key)
        try:
            rejects, key.unsaved = set_aside(name, others, saved, waiting, jobs)
        except DamagedStateError as error:
            self._note_damage(name, error)
            return []
        key.waiting, key.jobs = waiting, jobs
        return rejects

    def _note_damage(self, name: str, error: DamagedStateError) -> None:
        if name not in self._damaged:
            self._damaged.add(name)
            logging.getLogger(__name__).error("%s; its events are rejected", error)


def check_keys(keys: Iterable[tuple[str, Key]], config: Config, rule_book: RuleBook) -> None:
    """Raises `StateError` now for a key whose edit is refused, and not when it has an event."""
    fitting: set[tuple[Rules, Rules, Rules]] = set()
    for name, key in keys:
        if key.ledger or not (settings := config.for_key(name)):
            continue
        rules, data = rule_book[settings], key.snapshot()
        if data and not is_tombstone(data):
            with contextlib.suppress(DamagedStateError):
                saved = open_snapshot(name, rules, data, *_copies_of_bags(key))
                # Keys that were saved under the same rules fit alike.
                if (edit := (saved.config, saved.allocation.rules, rules)) not in fitting:
                    Ledger(name, rules, Items(key.waiting), data, journal=Items(key.jobs))
                    fitting.add(edit)


def _close_unless_under(key: Key, rules: Rules | None) -> None:
    if key.ledger and key.rules is not rules:
        key.unsaved, key.ledger = key.snapshot(), None


def _copies_of_bags(key: Key) -> tuple[Items, Items]:
    """Opening old state rewrites them, and may then fail."""
    return Items(key.waiting, key.waiting.saved), Items(key.jobs, key.jobs.saved)
