"""The benchmark's logs and config: 4 options of 2 loads each, and a cubic cost."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import fastavro
import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

_AT_A_TIME = 100_000
_OPTIONS, _LOADS = 4, 2


def _record(name: str, **fields) -> dict:
    listed = [{"name": field, "type": kind} for field, kind in fields.items()]
    return {"type": "record", "name": name, "fields": listed}


# Only the fields in use: unused ones would slow fastavro, the yardstick.
_OPTION = _record("Option", id="string", load={"type": "map", "values": "double"})
_SCHEMA = _record("Request", key="string", seq="long", options={"type": "array", "items": _OPTION})


@dataclass(frozen=True)
class Workload:
    requests: int = 1_000_000
    keys: int = 8
    resources: int = 16
    shuffled: bool = False
    # Each request has a value, which about half are worth. Only JSON Lines has it.
    welfare: bool = False
    # Whether welfare has limits, which bind before the cost would.
    limited: bool = False

    @property
    def horizon(self) -> int:
        return -(-self.requests // self.keys)

    def records(self) -> Iterator[dict]:
        return (msgspec.json.decode(line) for part in self._lines() for line in part.splitlines())

    def log(self, folder: Path, kind: str = "jsonl") -> Path:
        """Written once, and kept."""
        path = self._path(folder, kind)
        if not path.exists():
            part = path.with_suffix(".part")
            with part.open("wb") as file:
                if kind == "jsonl":
                    file.writelines(self._lines())
                elif kind == "avro":
                    fastavro.writer(file, _SCHEMA, self.records())
                else:
                    tables = self._tables()
                    first = next(tables)
                    with pq.ParquetWriter(file, first.schema) as writer:
                        writer.write_table(first)
                        for table in tables:
                            writer.write_table(table)
            part.rename(path)
        return path

    def config(self, folder: Path, _kind: str = "jsonl") -> Path:
        path = self._path(folder, "toml")
        head = f'problem = "{"welfare" if self.welfare else "balance"}"\nhorizon = {self.horizon}\n'
        head += 'cost = { kind = "power", p = 3 }\n'
        # With half of the requests served, a unit of load then costs 1.
        size = self.horizon / self.resources / 2
        sizes = f"capacity = {size}, weight = {size / 3}" * self.welfare
        sizes += f", limit = {size / 2}" * self.limited
        resources = "".join(f"r{i} = {{{sizes}}}\n" for i in range(self.resources))
        path.write_text(f"{head}[resources]\n{resources}")
        return path

    def _path(self, folder: Path, kind: str) -> Path:
        order = "shuffled" if self.shuffled else "ordered"
        order += "-welfare" * self.welfare
        return folder / f"{self.requests}-{self.keys}-{self.resources}-{order}.{kind}"

    def _columns(self) -> Iterator[tuple[pa.Array, ...]]:
        """Keys, seqs, and the names and amounts of all loads."""
        rng = np.random.default_rng(0)
        places = rng.permutation(self.requests) if self.shuffled else np.arange(self.requests)
        keys = pa.array([f"k{i}" for i in range(self.keys)])
        names = pa.array([f"r{i}" for i in range(self.resources)])
        for first in range(0, self.requests, _AT_A_TIME):
            seqs, owners = np.divmod(places[first : first + _AT_A_TIME], self.keys)
            one = rng.integers(self.resources, size=len(seqs) * _OPTIONS)
            other = (one + rng.integers(1, self.resources, size=len(one))) % self.resources
            amounts = rng.integers(1, 1001, size=len(one) * _LOADS) / 1000
            named = names.take(np.column_stack([one, other]).ravel())
            yield keys.take(owners), pa.array(seqs), named, pa.array(amounts)

    def _lines(self) -> Iterator[bytes]:
        rng = np.random.default_rng(1)
        for keys, seqs, names, amounts in self._columns():
            loads = pc.binary_join_element_wise('"', names, '":', amounts.cast(pa.string()), "")
            parts = ['{"key":"', keys, '","seq":', seqs.cast(pa.string()), ',"options":[']
            for j in range(_OPTIONS):
                one, other = (loads[_LOADS * j + i :: _LOADS * _OPTIONS] for i in range(_LOADS))
                parts += ["," * (j > 0) + f'{{"id":"o{j}","load":{{', one, ",", other, "}}"]
            parts.append("]")
            if self.welfare:
                values = pa.array(rng.integers(1, 2000, len(seqs)) / 1000)
                parts += [',"value":', values.cast(pa.string())]
            lines = pc.binary_join_element_wise(*parts, "}\n", "")
            yield "".join(lines.to_pylist()).encode()

    def _tables(self) -> Iterator[pa.Table]:
        ids = pa.array([f"o{j}" for j in range(_OPTIONS)])
        for keys, seqs, names, amounts in self._columns():
            count = len(seqs) * _OPTIONS
            loads = pa.MapArray.from_arrays(np.arange(count + 1) * _LOADS, names, amounts)
            each = pa.StructArray.from_arrays(
                [ids.take(np.arange(count) % _OPTIONS), loads], ["id", "load"]
            )
            options = pa.ListArray.from_arrays(np.arange(len(seqs) + 1) * _OPTIONS, each)
            yield pa.table({"key": keys, "seq": seqs, "options": options})
