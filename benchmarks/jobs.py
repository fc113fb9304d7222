"""The benchmark's log of jobs: demands with ids, times and durations, on machines."""

import io
from dataclasses import dataclass
from pathlib import Path

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pyarrow import csv

_START = np.datetime64("2026-03-02T00:00:00", "ms")
_HEADER = b"key,seq,id,time,duration,cpu,memory,nodes\n"
_COLUMNS = """\
[columns]
key = "key"
seq = "seq"
id = "id"
time = "time"
duration = "duration"
"""
_PLAIN = 'demand = { cpu = "cpu", memory = "memory" }\n'


# The same requests, from cells that have units and markers, and from a product.
_CONVERTED = """\
demand = { cpu = { product = ["cpu", "nodes"] }, memory = { column = "memory", unit = "G" } }
missing = [-1, "NULL"]
"""


@dataclass(frozen=True)
class JobLog:
    requests: int = 1_000_000
    keys: int = 8
    machines: int = 8
    # About how many of a key's jobs run at once, if they finish.
    running: int = 100
    finishing: bool = False
    # Whether the machines have limits, which the running jobs nearly fill.
    limited: bool = False
    # Whether an epoch is an hour, in place of the whole log.
    periodic: bool = False

    def log(self, folder: Path, kind: str = "jsonl") -> Path:
        """Written once, and kept. Every kind but `jsonl` is a flat table."""
        path = folder / f"jobs-{self.requests}-{self.keys}-{self.running}.{kind}"
        if not path.exists():
            part = path.with_suffix(".part")
            part.write_bytes(self._flat(kind) if kind.startswith("flat") else self._text(kind))
            part.rename(path)
        return path

    def config(self, folder: Path, kind: str = "jsonl") -> Path:
        cpu = round(5 * self.running / self.machines) + 8
        sizes = {"cpu": cpu, "memory": 4 * cpu}
        limits = {name: f", limit = {size}" * self.limited for name, size in sizes.items()}
        machine = ", ".join(f"{d} = {{ capacity = {sizes[d]}{limits[d]} }}" for d in sizes)
        text = f"horizon = {-(-self.requests // self.keys)}\n" + 'period = "1h"\n' * self.periodic
        text += 'problem = "balance"\ncost = { kind = "norm", p = 4 }\n'
        if not self.finishing and (self.limited or kind != "jsonl"):
            text += "completions = false\n"
        text += "[completions]\n" * self.finishing
        text += "[machines]\n" + "".join(f"m{i} = {{ {machine} }}\n" for i in range(self.machines))
        if kind != "jsonl":
            text += _COLUMNS
            text += _CONVERTED if kind == "units.csv" else _PLAIN
        path = folder / "jobs.toml"
        path.write_text(text)
        return path

    def _flat(self, kind: str) -> bytes:
        """As `flat.parquet` or `flat.jsonl`."""
        table, file = csv.read_csv(io.BytesIO(self._text("csv"))), io.BytesIO()
        if kind == "flat.jsonl":
            return msgspec.json.Encoder().encode_lines(table.to_pylist())
        pq.write_table(table, file)
        return file.getvalue()

    def _text(self, kind: str) -> bytes:
        rng = np.random.default_rng(0)
        seqs, owners = np.divmod(np.arange(self.requests), self.keys)
        cpus = rng.choice([1, 2, 4, 8], self.requests)
        # A key has ten jobs a second.
        key, seq, number, time, duration, cpu, memory = (
            pa.array(column).cast(pa.string())
            for column in (
                owners,
                seqs,
                np.arange(self.requests),
                np.datetime_as_string(_START + 100 * seqs, timezone="UTC"),
                rng.exponential(self.running / 10, self.requests).round(1),
                cpus,
                cpus * rng.choice([2, 4, 6], self.requests),
            )
        )
        if kind != "jsonl":
            parts = ["k", key, ",", seq, ",job-", number, ",", time, ",", duration]
            parts += [",", cpu, ",", memory, "G,1\n" if kind == "units.csv" else ",1\n"]
        else:
            parts = ['{"key":"k', key, '","seq":', seq, ',"id":"job-', number, '","time":"', time]
            parts += [
                '","duration":',
                duration,
                ',"demand":{"cpu":',
                cpu,
                ',"memory":',
                memory,
                "}}\n",
            ]
        lines = "".join(pc.binary_join_element_wise(*parts, "").to_pylist()).encode()
        return lines if kind == "jsonl" else _HEADER + lines
