"""Parquet files. Needs the `parquet` extra."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import IO, Any

from thompson_agent.core.errors import InputError
from thompson_agent.offline.readers.blocks import Table, TableRows
from thompson_agent.offline.readers.inputs import Input

try:
    import pyarrow as pa
    import pyarrow.compute as pc
    import pyarrow.parquet as pq
except ImportError:
    raise InputError("Parquet files need pyarrow: install thompson-agent[parquet]") from None

_BLOCK_ROWS = 8192
_BUFFER_BYTES = 1 << 20


def read_parquet(
    stream: IO[bytes], source: Input, is_wanted: Callable[[str], bool]
) -> tuple[Table, list[str]]:
    """A table of the wanted columns, which alone are read, and the headings of all."""
    with _reading(source):
        # With a buffer, pages are read as they are needed, and not a row group at once.
        file = pq.ParquetFile(stream, buffer_size=_BUFFER_BYTES, pre_buffer=False)
        headings = file.schema_arrow.names
        fields = [field for field in file.schema_arrow if is_wanted(field.name)]
    names, is_text = [field.name for field in fields], [_is_text(field.type) for field in fields]
    return Table(names, is_text, _rows(file, names, source)), headings


def _rows(file: Any, names: list[str], source: Input) -> Iterator[TableRows]:
    before = 0
    with _reading(source):
        for batch in file.iter_batches(_BLOCK_ROWS, columns=names, use_threads=False):
            numbers = list(range(before + 1, before + len(batch) + 1))
            before += len(batch)
            source.done = before / file.metadata.num_rows
            yield TableRows(numbers, [_values(batch.column(name)) for name in names])


@contextmanager
def _reading(source: Input) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, ValueError, OverflowError) as error:
        raise InputError(f"cannot read {source.name}: {error}") from error


def _is_text(kind: Any) -> bool:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return kind in (pa.string(), pa.large_string(), pa.string_view())


def _values(column: Any) -> list[Any]:
    """Python's values for a column, as JSON can hold them."""
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    kind = column.type
    if _is_text(kind):
        column = column.cast(pa.large_string()).fill_null("")
    elif pa.types.is_date(kind):
        column = column.cast(pa.timestamp("ms")).cast(pa.int64())
    elif pa.types.is_timestamp(kind):
        column = column.cast(pa.timestamp("ms", kind.tz), safe=False).cast(pa.int64())
    elif pa.types.is_decimal(kind) and kind.scale == 0:
        # Warehouses keep whole numbers so, and an id may be too long for a float.
        column = column.cast(pa.string())
    elif pa.types.is_floating(kind) or pa.types.is_decimal(kind):
        column = _whole_if_exact(column.cast(pa.float64()))
    elif kind in (pa.binary(), pa.large_binary()) or pa.types.is_fixed_size_binary(kind):
        return [value and _binary_as_text(value) for value in column.to_pylist()]
    if column.null_count or pa.types.is_nested(kind) or isinstance(kind, pa.BaseExtensionType):
        values: list[Any] = column.to_pylist(maps_as_pydicts="lossy")
        return values
    return list(column.to_numpy(zero_copy_only=False).tolist())


def _whole_if_exact(column: Any) -> Any:
    """pandas keeps whole numbers as floats once a column has a gap, and the gap as NaN."""
    column = pc.if_else(pc.is_nan(column), None, column)
    exact = pc.and_(pc.equal(pc.floor(column), column), pc.less(pc.abs(column), 2.0**53))
    return column.cast(pa.int64()) if pc.all(exact).as_py() else column


def _binary_as_text(value: bytes) -> str:
    """Older writers do not mark their text as text. Other bytes are given in hexadecimal."""
    try:
        return value.decode()
    except UnicodeError:
        return value.hex()
