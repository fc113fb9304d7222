"""The library: one key's decisions in this process, by the same path as in the Beam job."""

import contextlib
import os
import threading
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import msgspec

from shadowprice.config.checked import Config
from shadowprice.config.notices import MESSAGES, warn_of_unused
from shadowprice.core.assumptions import lost_guarantees
from shadowprice.errors import ConfigError, GuaranteeWarning, RequestError
from shadowprice.fastpath.shortcut import Shortcut
from shadowprice.formats.columns.keeping import kept_of
from shadowprice.formats.columns.mapping import KeyMapper
from shadowprice.formats.lists import read_config
from shadowprice.formats.packing import FILTERED, Batch, pack
from shadowprice.formats.request import FORMS
from shadowprice.formats.values import to_json
from shadowprice.ledger.ledger import Ledger
from shadowprice.ledger.ordering.waiting import ListBag
from shadowprice.ledger.rules import Rules
from shadowprice.records.decisions import Decisions
from shadowprice.records.outputs import Decision, Rejected, Summary

ConfigSource = str | os.PathLike[str] | Mapping[str, Any]


def load_config(source: ConfigSource, *, policy: str | None = None) -> Config:
    """Read and check a TOML config, or the same as a dict. `policy` replaces every key's policy.

    Raises `ConfigError`, and warns with `GuaranteeWarning` of each guarantee that is lost.
    """
    return _warned_of(_read(source, policy))


def as_config(config: Config | ConfigSource) -> Config:
    """For a constructor, to whose caller the warnings point. A `Config` has had its own."""
    if isinstance(config, Config):
        return config
    return _warned_of(_read(config, None), stacklevel=4)


def _read(source: ConfigSource, policy: str | None) -> Config:
    if isinstance(source, Mapping):
        return read_config(source, policy)
    if not isinstance(source, str | os.PathLike):
        raise ConfigError(f"expected the config as a path or a dict, got {type(source).__name__}")
    path = os.fsdecode(source)
    if "\0" in path or ("\n" in path and not os.access(path, os.F_OK)):
        raise ConfigError(f"{path!r:.60} is not a path; for TOML text, pass tomllib.loads(text)")
    return read_config(path, policy)


def _warned_of(config: Config, stacklevel: int = 3) -> Config:
    warned: set[str] = set()
    for key, settings in [(None, config.default), *config.keys.items()]:
        if settings is None:
            continue
        for loss in lost_guarantees(settings.model, Rules(settings).engine.cost):
            if loss not in warned:
                warned.add(loss)
                place = "" if key is None else f"key {key!r}: "
                warnings.warn(place + loss, GuaranteeWarning, stacklevel=stacklevel)
    return config


class Allocator:
    """Decides one key's requests in the order of the calls. Threads may share it.

    `config` is what `load_config` returns, or the path or dict that it takes.
    `state` is what `snapshot` returned. Raises `StateError` if it cannot be carried over.
    `on_summary` gets each summary that a stream would write after an event, once the event has
    taken effect. What it raises reaches the caller, in place of the decision.
    """

    def __init__(
        self,
        config: Config | ConfigSource,
        key: str = "default",
        *,
        state: bytes | None = None,
        on_summary: Callable[[Summary], object] | None = None,
    ) -> None:
        config = as_config(config)
        settings = config.for_key(key)
        if settings is None:
            raise ConfigError(f"the config has no resources for key {key!r}")
        self._key = key
        # A user's cost or oracle may ask for a summary while it is called.
        self._lock = threading.RLock()
        self._input, self._keep, self._on_summary = config.input, config.keep, on_summary
        warn_of_unused(config.input, MESSAGES)
        self._mapper = KeyMapper(config, config.columns, key) if config.columns else None
        self._ledger = Ledger(key, Rules(settings), ListBag(), state)
        # The summary that closed an epoch, if the last event did so.
        self._closed: Summary | None = None
        self._shortcut: Shortcut | None = None

    def decide(self, request: Mapping[str, Any]) -> Decision:
        """Decide a request as the key's next event; its own `key` and `seq` are not read.

        Each `generation` has seqs of its own. With none, the request belongs to that of the
        request before. A bad request raises `RequestError`, and takes its place in
        the order as in a stream. `[columns]` maps a record that is not yet a request.
        """
        with self._lock:
            if not self._keep:
                return self._decide(request)
            kept = msgspec.json.decode(kept_of(dict(request), self._keep))
            return msgspec.structs.replace(self._decide(request), request=kept)

    def _decide(self, request: Mapping[str, Any]) -> Decision:
        if self._mapper:
            request = self._mapped(self._mapper, request)
        if decisions := self._try_shortcut(request, is_release=False):
            return decisions[0]
        given = {form for form in FORMS if request.get(form) is not None}
        if given & {"release", "change"} or given == {"charge"}:
            raise RequestError("bad_field", "it is no request; use `release`, `change` or `charge`")
        answer = self._send(request)
        assert answer is not None
        return answer

    def release(
        self,
        job_id: str,
        *,
        time: str | float | None = None,
        used: Mapping[str, float] | None = None,
        earned: float | None = None,
    ) -> None:
        """Free a running job's load. An unknown id frees nothing, and is counted.

        `used` is what the job really consumed, by resource or dimension. It belongs to the period
        that admitted the job. `earned` is what the request was really worth.
        """
        event = {"release": job_id, "time": time, "used": used, "earned": earned}
        with self._lock:
            if self._try_shortcut(event, is_release=True) is None:
                self._send(event)

    def charge(self, load: Mapping[str, float], time: str | float | None = None) -> None:
        """Count spend from elsewhere, by resource. A negative amount is a refund."""
        self._send({"charge": load, "time": time})

    def change(self, change: Mapping[str, Any]) -> None:
        """Add, set, drain, resume or remove a resource or machine, as a `change` event does."""
        self._send({"change": change})

    def summary(self) -> Summary:
        """The totals of the epoch that the last event belongs to."""
        with self._lock:
            return self._closed or self._ledger.summary("asked")

    def snapshot(self) -> bytes:
        """The whole state, as versioned bytes that every later release reads."""
        with self._lock:
            return self._ledger.snapshot()

    def _mapped(self, mapper: KeyMapper, record: Mapping[str, Any]) -> Mapping[str, Any]:
        try:
            return mapper.to_request(record)
        except RequestError as error:
            # An event with nothing in it takes a bad record's place in the order.
            with contextlib.suppress(RequestError):
                if error.reason != FILTERED:
                    self._send({})
            raise

    def _try_shortcut(self, event: Mapping[str, Any], *, is_release: bool) -> list[Decision] | None:
        """The event's decision, if it has one. None if it is left to `_send`."""
        rules = self._ledger.allocation.rules
        if not (self._shortcut and self._shortcut.rules is rules):
            self._shortcut = Shortcut(rules, self._input)
        try:
            generation = self._shortcut.read(to_json(event), is_release=is_release)
        except RequestError:
            return None
        # An event that names no generation is scanned as 0, and belongs to the latest.
        is_named = generation or "generation" in event
        if generation is None or (
            is_named and generation != self._ledger.latest_count().generation
        ):
            return None
        decisions = self._ledger.on_next_usual(self._shortcut.prepared)
        if decisions is not None:
            self._closed = None
        return decisions

    def _send(self, event: Mapping[str, Any]) -> Decision | None:
        """Give the ledger an event. Returns its decision, if it is a request."""
        with self._lock:
            return self._send_locked(event)

    def _send_locked(self, event: Mapping[str, Any]) -> Decision | None:
        text = self._as_next_event(event)
        answer: Decision | Rejected | None = None
        self._closed, summaries = None, []
        for item in pack(Batch("", [0], [text], [b""], settings=self._input)):
            if isinstance(item, Rejected):
                answer = item
                continue
            _, block = item
            for output in self._ledger.on_next(block):
                if isinstance(output, Decisions):
                    [answer] = output.records()
                    self._closed = None
                elif isinstance(output, Rejected):
                    answer = output
                elif isinstance(output, Summary):
                    summaries.append(output)
                    self._closed = output if output.trigger == "horizon" else self._closed
        if self._on_summary:
            for summary in summaries:
                self._on_summary(summary)
        if isinstance(answer, Rejected):
            raise RequestError(answer.reason, answer.detail)
        return answer

    def _as_next_event(self, event: Mapping[str, Any]) -> bytes:
        """The event as JSON, with this key and its next seq."""
        count = self._ledger.latest_count()
        place = {"key": self._key, "seq": count.next_seq}
        if count.generation and event.get("generation") is None:
            place["generation"] = count.generation
        fields = {name: value for name, value in event.items() if name not in place}
        if not fields:
            return to_json(place)
        # The fields are written by themselves, as in the shortcut, so the key has no say in how.
        return to_json(fields)[:-1] + b"," + to_json(place)[1:]
