"""`fdiv predict`: a file of rows, with a recommendation for each."""

from pathlib import Path
from typing import Any

import numpy as np

from fdiv_torch._imports import extra
from fdiv_torch.data.csv_parquet import load_table
from fdiv_torch.data.names import find
from fdiv_torch.data.raw import Flaw
from fdiv_torch.deploy import predictions
from fdiv_torch.deploy.policy import Policy
from fdiv_torch.errors import RunError
from fdiv_torch.records.files import drafted, inert

COLUMN = "recommended"


def predict_file(policy: Policy, source: Path, out: Path) -> int:
    """Write the table with one more column, or one for each part of the action. Count its rows."""
    pa, names = extra("pyarrow", "data", "predict"), [f.name for f in policy.schema.observations]
    if out.suffix.lower() not in (".csv", ".parquet"):
        raise RunError(f"{out}: the result must be named .csv or .parquet")
    if not names:
        raise RunError("this policy did not learn from a table, and so knows no column names")
    try:
        table, dialect = load_table(source, names)
        used = [name for wanted in names for name in find(wanted, table.column_names)]
        rows = predictions.observations(policy, table, dialect.decimal(used) if dialect else None)
    except (Flaw, OSError, ValueError) as error:
        raise RunError(f"{source}: {error}") from error
    found = predictions.actions(policy, rows)
    if not isinstance(found, np.ndarray):
        raise RunError(f"the actions of {policy.action_space} do not fit into columns")
    columns = found.reshape(len(found), int(np.prod(found.shape[1:]))).T
    parts = [field.name for field in policy.schema.actions] or range(len(columns))
    for part, values in zip(parts, columns, strict=True):
        name = COLUMN if len(columns) == 1 else f"{COLUMN}_{part}"
        if name in table.column_names:
            raise RunError(f"{source} has a column {name!r} already: rename it")
        table = table.append_column(name, pa.array(values.tolist()))
    with drafted(out) as draft, draft.open("wb") as file:
        if out.suffix.lower() == ".parquet":
            extra("pyarrow.parquet", "data", "predict").write_table(table, file)
        else:
            extra("pyarrow.csv", "data", "predict").write_csv(_without_formulas(pa, table), file)
    return len(table)


def _without_formulas(pa: Any, table: Any) -> Any:
    columns = []
    for column in table.columns:
        if pa.types.is_nested(column.type) or "binary" in str(column.type):
            column = pa.array([*map(str, column.to_pylist())])
        if "string" in str(column.type):
            coded = column.cast(pa.string()).combine_chunks().dictionary_encode()
            column = pa.array([*map(inert, coded.dictionary.to_pylist())], pa.string()).take(
                coded.indices
            )
        columns.append(column)
    return pa.table(columns, [*map(inert, table.column_names)])
