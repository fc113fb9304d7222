"""Reads Parquet as Arrow batches. A damaged row group is lost, and those after it are read."""

import contextlib
import io
import itertools
import tempfile
from collections.abc import Callable, Iterable, Iterator
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from shadowprice.errors import RequestError
from shadowprice.formats.parquet.footer import MAGIC, noted_meanings, read_footer
from shadowprice.formats.parquet.leaves import used_leaves
from shadowprice.formats.parquet.logical import conversion_for, converted
from shadowprice.formats.parquet.values import to_python
from shadowprice.formats.partitions import NO_PARTITION, Partition, lacking
from shadowprice.formats.selection import WHOLE, Selection

_FORMS = ("options", "load", "demand", "change")
# A batch has about this many bytes at most, and no more than this many rows.
_BATCH_BYTES, _BATCH_ROWS = 32 << 20, 65_536
_PROBED_ROWS = 256
_DAMAGE = (pa.ArrowException, OSError, UnicodeError)
# How Arrow words a fault in one value, such as DuckDB's time 24:00, and not in a column's layout.
_OF_ONE_VALUE = ("UTF8", "acceptable range", "fit in precision")


class ParquetFile:
    """Raises `RequestError` if the file has no footer that can be read.

    The columns of `partition` are added to its own.
    """

    def __init__(
        self,
        file: IO[bytes],
        on_read: Callable[[int], None] | None = None,
        partition: Partition = NO_PARTITION,
    ) -> None:
        self._file = _Watched(file, on_read)
        self._batch_size = 0
        try:
            self._metadata = read_footer(self._file)
            plain = self._open([])
            self._stored = self.schema = plain.schema_arrow
            leaves = list(map(plain.schema.column, range(self._metadata.num_columns)))
            noted = noted_meanings(self._metadata, self.schema, [leaf.path for leaf in leaves])
            self._conversions = [
                conversion_for(leaf, noted.get(i)) for i, leaf in enumerate(leaves)
            ]
            # Names repeat, and reading them as codes spares hashing each one.
            coded = [
                leaf.path
                for leaf in leaves
                if leaf.physical_type == "BYTE_ARRAY" and leaf.path.startswith(("key", *_FORMS))
            ]
            self._reader = self._open(coded)
            self._reads_codes = bool(coded)
        except _DAMAGE as error:
            fault = self._fault("the footer", error)
            file.seek(max(file.seek(0, io.SEEK_END) - len(MAGIC), 0))
            if file.read() != MAGIC:
                fault = RequestError("cut_off", "the Parquet file ends before its index")
            raise fault from None
        self._added = {
            name: _scalar(value) for name, value in lacking(partition, self.schema.names).items()
        }
        for name, value in self._added.items():
            self.schema = self.schema.append(pa.field(name, value.type))
        groups = map(self._metadata.row_group, range(self._metadata.num_row_groups))
        # The rows in each row group.
        self._group_sizes: list[int] = [group.num_rows for group in groups]

    @property
    def nested(self) -> bool:
        """Whether its rows are requests as they stand."""
        return "key" in self.schema.names and any(
            field.name == "spec" or (field.name in _FORMS and pa.types.is_nested(field.type))
            for field in self.schema
        )

    def batches(self, selection: Selection = WHOLE) -> Iterator[tuple[int, Any]]:
        """Each record batch, or `RequestError` for what is lost, with the first row's number.

        Columns that are not in `selection` are not read, so not even their damage costs a row.
        """
        # With no column to read, only the footer would vouch for the count of rows.
        leaves = used_leaves(self._stored, selection) or ([0] if self._conversions else [])
        firsts = list(itertools.accumulate(self._group_sizes, initial=1))
        for group in range(len(self._group_sizes)):
            row, end = firsts[group : group + 2]
            try:
                for batch in self._read_group(group, leaves):
                    yield row, batch
                    row += len(batch)
                if row < end:
                    raise pa.ArrowInvalid("the row group ends early")
            except _DAMAGE as error:
                yield row, self._fault(f"rows {row:,} to {end - 1:,}", error)

    def _open(self, coded: list[str]) -> Any:
        return pq.ParquetFile(
            self._file,
            metadata=self._metadata,
            read_dictionary=coded,
            buffer_size=1 << 20,
            pre_buffer=False,
            page_checksum_verification=True,
            # Nanoseconds would wrap around after the year 2262.
            coerce_int96_timestamp_unit="us",
        )

    def _read_group(self, group: int, leaves: list[int]) -> Iterator[Any]:
        done = 0
        try:
            for batch in self._stored_batches(group, leaves):
                yield self._completed(batch, leaves)
                done += len(batch)
        except _DAMAGE as error:
            # Arrow cannot read delta-encoded text as codes, and any page may be the first such.
            if not self._reads_codes or "implemented" not in str(error).lower():
                raise
            self._reader, self._reads_codes, self._batch_size = self._open([]), False, 0
            for batch in self._stored_batches(group, leaves):
                if done < len(batch):
                    yield self._completed(batch.slice(done), leaves)
                done = max(done - len(batch), 0)

    def _stored_batches(self, group: int, leaves: list[int]) -> Iterator[Any]:
        self._batch_size = self._batch_size or self._batch_rows(group, leaves)
        yield from self._read(self._batch_size, group, leaves)

    def _read(self, size: int, group: int, leaves: list[int]) -> Any:
        """Leaves go by their numbers, since a name with a dot may stand for two columns."""
        return self._reader.reader.iter_batches(size, [group], leaves, use_threads=False)

    def _completed(self, batch: Any, leaves: list[int]) -> Any:
        _check_codes(batch)
        conversions = [self._conversions[leaf] for leaf in leaves]
        if not any(conversions) and not self._added:
            return batch
        arrays = converted(batch.columns, conversions)
        arrays += [pa.repeat(value, len(batch)) for value in self._added.values()]
        return pa.RecordBatch.from_arrays(arrays, [*batch.schema.names, *self._added])

    def _batch_rows(self, group: int, leaves: list[int]) -> int:
        """How many rows make a batch, going by the size of the first few.

        The metadata is not used, since asking Arrow for that of a damaged column aborts Python.
        """
        for some in self._read(_PROBED_ROWS, group, leaves):
            return int(np.clip(_BATCH_BYTES * len(some) // max(some.nbytes, 1), 1, _BATCH_ROWS))
        return _BATCH_ROWS

    def _fault(self, part: str, error: Exception) -> RequestError:
        # A failure of the storage is no fault of the data: fail, so that it can be retried.
        if self._file.failure:
            raise self._file.failure
        return RequestError("damaged", f"{part} cannot be read as Parquet: {error}".strip())


def read_records(file: IO[bytes]) -> Iterator[dict[str, Any] | None]:
    """Each row's fields. None stands for a part of the file that is lost."""
    try:
        parquet = ParquetFile(file)
    except RequestError:
        yield None
        return
    for _, batch in parquet.batches():
        yield from [None] if isinstance(batch, RequestError) else to_python(batch.to_struct_array())


@contextlib.contextmanager
def seekable(file: IO[bytes], content: Iterable[bytes]) -> Iterator[IO[bytes]]:
    """Parquet is read from its end, so the content of a pipe or a packed file is put on disk."""
    if file.seekable():
        place = file.tell()
        file.seek(0)
        if file.read(len(MAGIC)) == MAGIC:
            yield file
            return
        file.seek(place)
    with tempfile.TemporaryFile() as copy:
        copy.writelines(content)
        yield copy


def _check_codes(batch: Any) -> None:
    """Damage can leave a code that its dictionary lacks. A bad value is only a row's fault."""
    for column in batch.columns:
        try:
            column.validate(full=True)
        except pa.ArrowInvalid as error:
            if not any(words in str(error) for words in _OF_ONE_VALUE):
                raise


def _scalar(value: str | float | None) -> Any:
    """Text goes as bytes, since a path need not be UTF-8."""
    if isinstance(value, int | float):
        return pa.scalar(value)
    return pa.scalar(value and value.encode(errors="surrogateescape"), pa.binary())


class _Watched(io.RawIOBase):
    """Counts what is read, and keeps a failure of the storage, which Arrow reports as damage."""

    def __init__(self, file: IO[bytes], on_read: Callable[[int], None] | None) -> None:
        self._file = file
        self._on_read = on_read
        self._size = file.seek(0, io.SEEK_END)
        self._place = 0
        self.failure: OSError | None = None

    def readable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        origins = {io.SEEK_SET: 0, io.SEEK_CUR: self._place, io.SEEK_END: self._size}
        self._place = origins[whence] + offset
        return self._place

    def read(self, size: int = -1) -> bytes:
        """A damaged footer can point anywhere, and that must not pass for a failure."""
        left = self._size - self._place
        if not 0 < left <= self._size:
            return b""
        try:
            self._file.seek(self._place)
            data = self._file.read(left if size < 0 else min(size, left))
        except OSError as error:
            self.failure = error
            raise
        self._place += len(data)
        if self._on_read:
            self._on_read(len(data))
        return data
