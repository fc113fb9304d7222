"""Runs of decisions as Arrow columns, for the writers of Parquet and of JSON."""

import itertools
from typing import Any

import numpy as np
import pyarrow as pa

from shadowprice.core.menu import NO_TIME
from shadowprice.core.outcomes import NEVER_FITS, OUTCOME, REASONS
from shadowprice.records.block import Ids
from shadowprice.records.decisions import Decisions
from shadowprice.records.outputs import VERSION, as_text, iso


def decision_columns(runs: list[Decisions]) -> dict[str, Any]:
    """In the order of their fields. Those that have few values are held as codes."""
    sizes = [len(run) for run in runs]
    size = sum(sizes)

    # As bytes, which is many times as fast as by NumPy's fields; then each field by itself.
    joined = np.frombuffer(b"".join([run.outcomes.view(np.uint8).data for run in runs]), OUTCOME)
    outcomes = {field: joined[field].copy() for field in OUTCOME.names or () if field != "taken"}
    never_fits = outcomes["reason"] == NEVER_FITS
    words: dict[str | None, int] = {None: -1}
    _recode(runs, "labels", [outcomes["option"], outcomes["runner_up"]], words)
    _recode(runs, "resources", [outcomes["binding"]], words)
    retries = outcomes["retry_at"] != NO_TIME
    retry_codes = np.full(size, -1)
    retry_times, retry_codes[retries] = np.unique(
        outcomes["retry_at"][retries], return_inverse=True
    )

    def finite(field: str) -> Any:
        is_finite = np.isfinite(outcomes[field])
        return pa.array(outcomes[field], mask=None if is_finite.all() else ~is_finite)

    def labelled(field: str) -> Any:
        return _coded(outcomes[field], list(words)[1:])

    keys = pa.array([key for run in runs for key in run.keys], pa.string()).dictionary_encode()
    owners = np.repeat(keys.indices.to_numpy(), [n for run in runs for n in run.keys.values()])
    shares = machines = pa.nulls(size)
    if any(run.shares for run in runs):
        shares = [own for run in runs for own in run.shares_of_kind(dict)]
        machines = [own for run in runs for own in run.shares_of_kind(list)]
    kept = pa.nulls(size)
    if any(run.kept for run in runs):
        kept = [own and as_text(own) for run in runs for own in run.kept or [None] * len(run)]
    origins = pa.nulls(size, pa.string())
    if any(run.origin or run.own_counts for run in runs):
        origins = pa.array([origin for run in runs for origin in run.origins()], pa.string())
    generations = np.repeat([run.generation for run in runs], sizes)
    if any(run.own_counts for run in runs):
        generations = np.concatenate([run.generations() for run in runs])
    return {
        "version": np.full(size, VERSION, np.int32),
        "key": _coded(owners, keys.dictionary.to_pylist()),
        "seq": np.concatenate([run.seqs for run in runs]),
        "epoch": np.repeat([run.epoch for run in runs], sizes),
        "option": labelled("option"),
        "fraction": outcomes["fraction"],
        "price": finite("price"),
        "runner_up": labelled("runner_up"),
        "runner_up_price": finite("runner_up_price"),
        "id": _ids([run.ids for run in runs]),
        "reason": _coded(outcomes["reason"] - 1, list(REASONS[1:])),
        "shares": shares,
        "skipped": np.concatenate([run.skipped for run in runs]),
        "quote": np.concatenate([run.quotes for run in runs]),
        "generation": generations,
        "origin": origins,
        "unordered": np.repeat([run.unordered for run in runs], sizes),
        "truncated": np.zeros(size, bool),
        "never_fits": never_fits,
        "binding": labelled("binding"),
        "retry_at": _coded(retry_codes, list(map(iso, retry_times.tolist()))),
        "out_of_order": np.repeat([run.out_of_order for run in runs], sizes),
        "repeat": np.repeat([run.repeat for run in runs], sizes),
        "machines": machines,
        "request": kept,
    }


def _ids(runs: list[Ids]) -> Any:
    sizes = np.concatenate([ids.sizes for ids in runs])
    offsets = np.append(0, np.maximum(sizes, 0).cumsum())
    text = np.concatenate([ids.text for ids in runs])
    present = np.packbits(sizes >= 0, bitorder="little")
    buffers = list(map(pa.py_buffer, (present, offsets, text)))
    return pa.Array.from_buffers(pa.large_string(), len(sizes), buffers).cast(pa.string())


def _recode(
    runs: list[Decisions], kind: str, whole_columns: list[np.ndarray], words: dict[str | None, int]
) -> None:
    """Turn indexes in the runs' `kind` of names into codes in `words`, which gains those used."""
    end = 0
    # The runs of one menu follow each other, and share their labels.
    for _, group in itertools.groupby(runs, lambda run: id(getattr(run, kind))):
        alike = list(group)
        first, end, names = end, end + sum(map(len, alike)), getattr(alike[0], kind)
        columns = [column[first:end] for column in whole_columns]
        codes = np.zeros(len(names), np.int64)
        for labels in columns:
            codes[labels] = 1
        used = np.flatnonzero(codes).tolist()
        codes[used] = [words.setdefault(names[label], len(words) - 1) for label in used]
        for labels in columns:
            labels[:] = codes.take(labels)


def _coded(codes: np.ndarray, words: list[str | None]) -> Any:
    """A code of -1 is null."""
    indices = pa.array(codes.astype(np.int32), mask=codes < 0)
    return pa.DictionaryArray.from_arrays(indices, pa.array(words, pa.string()))
