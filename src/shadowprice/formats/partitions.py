"""The columns that a file takes from the folders above it, such as `site=eu/day=3/`."""

import re
from collections.abc import Iterable, Mapping
from typing import Any
from urllib.parse import unquote

from msgspec.structs import replace

from shadowprice.config.checked import Config
from shadowprice.formats.columns.headers import fold
from shadowprice.formats.columns.records import decode, with_fields
from shadowprice.formats.request import REQUEST_FIELDS

# Column -> its value in every row of the file.
Partition = Mapping[str, str | float | None]
NO_PARTITION: Partition = {}

_NULL = "__HIVE_DEFAULT_PARTITION__"
_FRACTION = re.compile(r"-?[0-9]+\.[0-9]+(?:[eE][-+]?[0-9]+)?")
_WHOLE = re.compile(r"0|-?[1-9][0-9]{0,17}")
# The fields of a request that a path can give. `load=full/` or `release=v2/` means something else.
_NUMBER_FIELDS = ("seq", "generation", "value", "max_share", "machine_count", "duration", "served")
_FIELDS = (*_NUMBER_FIELDS, "key", "id", "time", "whole", "quote", "chosen")


def is_partition(folder: str) -> bool:
    return "=" in folder[1:] and not folder.startswith(".")


def partition_of(path: str, named: str | None = None) -> Partition:
    """`named` is the start of the path that the user spelt out, by default all of it.

    That part gives no field of a request but `key`: `runs/value=5/log.jsonl` is only a name.
    """
    spelt_out = (path if named is None else named).count("/")
    found: dict[str, str | None] = {}
    for depth, folder in enumerate(path.split("/")[:-1]):
        if is_partition(folder):
            name, _, value = folder.partition("=")
            name = unquote(name, errors="surrogateescape")
            if depth >= spelt_out or name == "key" or name not in REQUEST_FIELDS:
                found[name] = (
                    None if value in (_NULL, "") else unquote(value, errors="surrogateescape")
                )
    return found


def used_part(partition: Partition, config: Config) -> Partition:
    """The columns that are read. A program wrote their numbers, so a point is a decimal point."""
    columns = config.columns
    needed = set(map(fold, [*(columns.needed() if columns else ()), *config.keep]))
    numbers = set(map(fold, columns.of_numbers() if columns else ()))
    used = {}
    for name, value in partition.items():
        if fold(name) in needed:
            used[name] = _as_number(value) if fold(name) in numbers else value
        elif name in _FIELDS:
            used[name] = _as_number(value) if name in _NUMBER_FIELDS else value
    return used


def _as_number(value: str | float | None) -> str | float | None:
    text = str(value)
    if _WHOLE.fullmatch(text):
        return int(text)
    return float(text) if _FRACTION.fullmatch(text) else value


def with_path_key(config: Config, partition: Partition) -> Config:
    """Where `[columns]` names no key, `key=eu/` gives it, to a table's rows as to records."""
    columns = config.columns
    if not columns or columns.only_renames or partition.get("key") is None:
        return config
    return replace(config, columns=replace(columns, texts={"key": "{key}"} | columns.texts))


def lacking(partition: Partition, names: Iterable[str]) -> Partition:
    """The columns that are not among the file's own, which win."""
    own = set(map(fold, names))
    return {name: value for name, value in partition.items() if fold(name) not in own}


def add_to_record(text: Any, partition: Partition) -> Any:
    """A JSON object with the fields that it lacks. Other text is left for `parse` to report."""
    if (record := decode(text)) is None:
        return text
    added = lacking(partition, (name for name, value in record.items() if value is not None))
    return with_fields(text, added) if added else text
