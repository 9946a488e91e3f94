"""`fdiv predict`: a file of rows, with a recommendation for each."""

from pathlib import Path

import numpy as np

from fdiv_torch._imports import extra
from fdiv_torch.data.names import find
from fdiv_torch.data.raw import Flaw
from fdiv_torch.data.tables import in_file
from fdiv_torch.deploy import predictions
from fdiv_torch.deploy.policy import Policy
from fdiv_torch.errors import RunError
from fdiv_torch.records.files import drafted, inert

COLUMN = "recommended"


def predict_file(policy: Policy, source: Path, out: Path, **forms: str) -> int:
    """Write the table with one more column, or one for each part of the action. Count its rows."""
    pa, fields = extra("pyarrow", "data", "predict"), policy.schema.observations
    if (kind := out.suffix.lower()) not in (".csv", ".parquet"):
        raise RunError(f"{out}: the result must be named .csv or .parquet")
    if not fields:
        raise RunError("this policy did not learn from a table, and so knows no column names")
    try:
        table = in_file(source, lambda cells: any(find(field.name, cells) for field in fields))
        # A row with nothing in it is a case to decide only if the log could have had it.
        gaps = len(table.names) == len(fields) and all(field.gaps for field in fields)
        table.keep_blank = gaps or len(table.names) == 1
        whole = table.load()
        found = predictions.actions(policy, predictions.observations(policy, table, **forms))
    except (Flaw, OSError, ValueError, pa.ArrowException) as error:
        raise RunError(f"{source}: {error}") from error
    if not isinstance(found, np.ndarray):
        raise RunError(f"the actions of {policy.action_space} do not fit into columns")
    columns = found.reshape(len(found), int(np.prod(found.shape[1:]))).T
    parts = [field.name for field in policy.schema.actions] or range(len(columns))
    for part, values in zip(parts, columns, strict=True):
        name = COLUMN if len(columns) == 1 else f"{COLUMN}_{part}"
        if name in whole.column_names:
            raise RunError(f"{source} has a column {name!r} already: rename it")
        cells = values.tolist()
        safe = {cell: inert(cell) for cell in {*cells} if kind == ".csv" and isinstance(cell, str)}
        whole = whole.append_column(name, pa.array([*map(safe.get, cells, cells)]))
    with drafted(out) as draft, draft.open("wb") as file:
        extra("fdiv_torch.data.arrow_tables", "data", "predict").write(whole, file, kind)
    return len(whole)
