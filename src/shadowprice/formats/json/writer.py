"""Writes output records as JSON Lines.

Long runs of decisions never become records: msgspec writes their columns, and Arrow joins those,
to the very bytes that msgspec gives for the records. Tests hold the two to the same result.
"""

from collections.abc import Sequence
from typing import IO, Any

import msgspec
import numpy as np

from shadowprice.formats.text.writer import TextWriter
from shadowprice.records.decisions import Decisions
from shadowprice.records.outputs import Decision

_encode_lines = msgspec.json.Encoder().encode_lines
# Fewer decisions are written sooner as records. A file's are gathered up to the second number.
_SHORTEST_RUN, _GATHERED = 256, 16_384
_DEFAULTS = {field.name: field.default for field in msgspec.structs.fields(Decision)}


class JsonlWriter(TextWriter):
    def __init__(self, file: IO[bytes], compress: bool) -> None:
        super().__init__(file, compress, _encode_lines)
        self._runs: list[Decisions] = []
        self._count = 0

    def write_decisions(self, decisions: Decisions) -> None:
        self._runs.append(decisions)
        self._count += len(decisions)
        if self._count >= _GATHERED:
            self._flush()

    def finish(self) -> None:
        self._flush()
        super().finish()

    def _flush(self) -> None:
        runs, self._runs, self._count = self._runs, [], 0
        lines = write_lines(runs)
        self._file.writelines([lines] if lines else (_encode_lines(run.records()) for run in runs))


def write_lines(runs: list[Decisions]) -> memoryview | None:
    """None if it would save no time, or any has shares, kept fields or an id with escapes."""
    if sum(map(len, runs)) < _SHORTEST_RUN or any(run.shares or run.kept for run in runs):
        return None
    ids = np.concatenate([run.ids.text for run in runs])
    if ((ids < ord(" ")) | (ids == ord('"')) | (ids == ord("\\"))).any():
        return None
    # Arrow is slow to import, and the library does not need it.
    import pyarrow.compute as pc

    from shadowprice.formats.arrow.decisions import decision_columns

    parts: list[Any] = [b"{"]
    for name, column in decision_columns(runs).items():
        for part in _member(name, column):
            is_fixed = type(part) is type(parts[-1]) is bytes
            parts.append(parts.pop() + part if is_fixed else part)
    lines = pc.binary_join_element_wise(*parts, b"}\n", b"", null_handling="replace")
    _, offsets, data = lines.buffers()
    return memoryview(data)[: np.frombuffer(offsets, np.int32)[len(lines)]]


def _member(name: str, column: Any) -> list[Any]:
    """What each line has of a field, in parts. A part is an array, or bytes that all lines have."""
    import pyarrow as pa

    start = b"," * (name != "version") + f'"{name}":'.encode()

    def coded(texts: Sequence[bytes], codes: Any) -> Any:
        is_fixed = codes.min() == codes.max()
        return texts[codes[0]] if is_fixed else pa.array(texts, pa.binary()).take(codes)

    if name == "id":
        has_id = column.is_valid().to_numpy(zero_copy_only=False).view(np.uint8)
        return [
            coded([b"", start + b'"'], has_id),
            column.view(pa.binary()),
            coded([b"", b'"'], has_id),
        ]
    if name == "seq":
        return [start, pa.array(column).cast(pa.string()).view(pa.binary())]
    if name in ("price", "runner_up_price") or (name == "fraction" and (column % 1).any()):
        numbers = column if name == "fraction" else column.to_numpy(zero_copy_only=False)
        text = msgspec.json.encode(numbers.tolist())[1:-1]
        return [start, pa.compute.split_pattern(pa.array([text]), b",").values]
    if isinstance(column, np.ndarray) and column.min() == column.max():
        values, codes = column[:1].tolist(), np.zeros(1, int)
    elif getattr(column, "null_count", 0) == len(column):
        values, codes = [None], np.zeros(1, int)
    else:
        column = (
            pa.array(column) if isinstance(column, np.ndarray) else column
        ).dictionary_encode()
        values = [*column.dictionary.to_pylist(), None]
        codes = column.indices.fill_null(len(values) - 1).to_numpy()
    texts = [b"" if own == _DEFAULTS[name] else start + msgspec.json.encode(own) for own in values]
    return [coded(texts, codes)]
