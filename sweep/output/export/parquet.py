"""Tidy Parquet: the rows of the CSV file, with their types, units and provenance."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from sweep.analysis.rows import STATUS_NAMES, Field, RowGroup, tidy_rows
from sweep.design.design import Array
from sweep.errors import require_extra
from sweep.store.layout import STATUS

with require_extra("export", "Parquet", "pyarrow"):
    import pyarrow as pa
    import pyarrow.parquet as pq

_CELLS_PER_GROUP = 2**23  # A row group is held in memory whole.


def write_parquet(dataset: xr.Dataset, path: Path) -> None:
    """Writes its `tidy_rows`. An output is null where its point is not ok."""
    rows = tidy_rows(dataset)
    schema = pa.schema(map(_arrow_field, rows.fields), _metadata(dataset.attrs))
    repeating = [each.name for each in rows.fields if not each.is_output]
    with pq.ParquetWriter(path, schema, use_dictionary=repeating) as writer:
        for group in rows.iter_groups(_CELLS_PER_GROUP // len(rows.fields)):
            columns = zip(rows.fields, schema.types, group.values, strict=True)
            arrays = [_arrow_array(*each, group) for each in columns]
            writer.write_table(pa.table(arrays, schema=schema))


def _arrow_field(field: Field) -> Any:
    dtype, is_status = field.variable.dtype, field.name == STATUS
    if is_status or dtype.kind in "OTU":
        kind = pa.large_string()
    else:
        kind = pa.float64() if dtype.kind in "fc" else pa.from_numpy_dtype(dtype)
    return pa.field(field.name, kind, metadata=_metadata({} if is_status else field.variable.attrs))


def _metadata(attrs: Mapping[Any, Any]) -> dict[str, bytes]:
    texts = {k: v if isinstance(v, str) else json.dumps(v, default=str) for k, v in attrs.items()}
    return {key: text.encode(errors="backslashreplace") for key, text in texts.items()}


def _arrow_array(field: Field, kind: Any, values: Array, group: RowGroup) -> Any:
    missing = ~group.expand(group.is_ok) if field.is_output else None
    if field.name == STATUS:
        return pa.array(STATUS_NAMES, kind).take(group.expand(values))
    if values.dtype == object:
        indices = group.expand(np.arange(values.size).reshape(values.shape))
        return pa.array(values.ravel(), kind).take(pa.array(indices, mask=missing))
    values = values.astype(float, copy=False) if values.dtype.kind == "f" else values
    return pa.array(group.expand(values), kind, mask=missing)
