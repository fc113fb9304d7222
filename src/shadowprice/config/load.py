"""Turns a TOML file, or the same as a dict, into each key's settings."""

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from shadowprice.config import lists, model
from shadowprice.config.checked import Config
from shadowprice.config.columns import read_columns
from shadowprice.config.document import read_document
from shadowprice.config.input import read_input
from shadowprice.config.provenance import Provenance, find_guesses
from shadowprice.config.settings import Order, Settings
from shadowprice.config.table import Table
from shadowprice.errors import ConfigError

VERSION = 1
_KEY_FIELDS = (*model.FIELDS, "order", "summaries", "state")
_FILE_FIELDS = ("version", "keys", "columns", "input", "output", *lists.FIELDS)


def read_config(
    source: str | os.PathLike[str] | Mapping[str, Any],
    policy: str | None = None,
    read_rows: lists.ReadRows | None = None,
) -> Config:
    """Check the fields of a config. `policy` replaces the policy of every key.

    `read_rows` reads the files that list machines or resources; `formats.lists` gives it.
    """
    if isinstance(source, Mapping):
        return _config(source, policy, "", read_rows, Provenance())
    path = Path(source)
    try:
        document, text = read_document(path)
        provenance = Provenance(str(path), find_guesses(text))
        return _config(document, policy, str(path.resolve().parent), read_rows, provenance)
    except ConfigError as error:
        raise ConfigError(f"{path}: {error}") from None
    except RecursionError:
        raise ConfigError(f"{path}: tables or lists are nested too deeply") from None


def _config(
    raw: Mapping[str, Any],
    policy: str | None,
    folder: str,
    read_rows: lists.ReadRows | None,
    provenance: Provenance,
) -> Config:
    root = Table(raw, "", (*_KEY_FIELDS, *_FILE_FIELDS))
    if root.integer("version", VERSION, least=1) > VERSION:
        raise root.error("version", f"this release reads version {VERSION}; upgrade shadowprice")
    listed = lists.read_lists(root, folder, read_rows)
    shared = {name: raw[name] for name in _KEY_FIELDS if name in raw} | listed.tables
    forced = {} if policy is None else {"policy": policy}
    overrides = root.table("keys")
    keys = {}
    for key in overrides:
        own = overrides.table(key, _KEY_FIELDS)
        try:
            keys[key] = _settings(Table(_merge(shared, own.raw) | forced, ""), folder, listed)
        except ConfigError as error:
            raise ConfigError(f"{own.path}: {error}") from None
    has_default = not keys or "resources" in shared or "machines" in shared
    default = _settings(Table(shared | forced, ""), folder, listed) if has_default else None
    if (columns := read_columns(root)) and columns.labels:
        known = frozenset(label for own in listed.labels.values() for label in own)
        columns = replace(columns, known_labels=known)
    provenance = replace(provenance, lists=listed.origins)
    output = root.table("output", ("payload", "keep"))
    is_whole = output.choice("payload", ("read", "whole"), "read") == "whole"
    keep = output.raw.get("keep", [])
    if not (isinstance(keep, list | tuple) and all(isinstance(one, str) and one for one in keep)):
        raise output.error("keep", 'expected a list of names, such as ["time", "customer"]')
    config = Config(default, keys, columns, read_input(root), provenance, is_whole, tuple(keep))
    _check_all_used(root, config)
    return config


def _check_all_used(root: Table, config: Config) -> None:
    """Refuse what another table leaves with no effect."""
    if config.columns is None:
        return
    table = root.table("columns")
    models = [own.model for own in config.all_settings()]
    if not any(own.expire for own in models):
        for name in (name for name in ("end", "used", "earned") if name in table):
            raise table.error(name, "jobs end only with a [completions] table")
        if "duration" in table and not all(own.ignores_durations for own in models):
            raise table.error(
                "duration",
                "jobs end only with a [completions] table; "
                "add one, or set completions = false to ignore durations",
            )
    if all(own.problem == "balance" for own in models):
        for name in (name for name in ("value", "earned") if name in table):
            raise table.error(name, 'it has no effect: only problem = "welfare" weighs values')


def _merge(base: Mapping[str, Any], over: Mapping[str, Any]) -> dict[str, Any]:
    """Tables merge field by field, `false` removes a table, and a new `kind` starts afresh."""
    merged = {} if over.get("kind", base.get("kind")) != base.get("kind") else dict(base)
    for name, value in over.items():
        old = merged.get(name)
        # `completions = false` also says that durations are to be ignored, so it stays.
        if (
            value is False
            and name in merged
            and not (isinstance(old, bool) or name == "completions")
        ):
            del merged[name]
        elif isinstance(value, Mapping) and isinstance(old, Mapping):
            merged[name] = _merge(old, value)
        else:
            merged[name] = value
    return merged


def _settings(root: Table, folder: str, listed: lists.Listed) -> Settings:
    key_model = model.read_model(root)
    labels = {name: own for name, own in listed.labels.items() if name in key_model.machines}
    key_model = replace(key_model, labels=labels)
    order = root.table("order", Order.__struct_fields__)
    summaries = root.table("summaries", ("every", "quiet"))
    state = root.table("state", ("expire_idle", "on_change"))
    return Settings(
        model=key_model,
        order=Order(
            by=order.choice("by", ("seq", "time", "position"), "seq"),
            first_seq=order.integer("first_seq", 0),
            max_wait=order.duration("max_wait", 30.0),
            max_buffer=order.integer("max_buffer", 10_000),
            join_wait=order.duration("join_wait", 1.0),
        ),
        # A summary lists every resource, so spacing them keeps a request's share of it constant.
        summary_every=summaries.integer("every", max(1000, 10 * len(key_model.resources)), least=1),
        summary_quiet=summaries.duration("quiet", 10.0),
        expire_idle=state.duration("expire_idle", math.inf),
        on_change=state.choice("on_change", ("keep", "new-epoch", "refuse"), "keep"),
        folder=folder,
    )
