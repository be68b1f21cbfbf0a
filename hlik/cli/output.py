"""Results as text, JSON or CSV."""

import json
from typing import Any

import numpy as np
import pandas as pd

from hlik.interface.fit import Fit


def _inert(cell: Any) -> Any:
    """A spreadsheet runs a cell that begins with one of these, unless an apostrophe leads it."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith((*"=+-@\t\r",)) else cell


def _csv(table: pd.DataFrame) -> str:
    inert = table.astype(object).map(_inert).rename(columns=_inert)
    return inert.to_csv(index=False, na_rep="NA", lineterminator="\n").rstrip("\n")


def _value(cell: Any) -> Any:
    """JSON has no infinity, so a coefficient on a boundary is text."""
    if pd.isna(cell):
        return None
    cell = cell.item() if isinstance(cell, np.generic) else cell
    is_plain = isinstance(cell, int | str) or (isinstance(cell, float) and np.isfinite(cell))
    return cell if is_plain else str(cell)


def _records(table: pd.DataFrame) -> list[dict[str, Any]]:
    return [{key: _value(cell) for key, cell in row.items()} for row in table.to_dict("records")]


def of_table(table: pd.DataFrame, form: str) -> str:
    if form == "json":
        return json.dumps(_records(table), indent=2)
    return _csv(table) if form == "csv" else table.to_string(index=False)


def of_fit(fit: Fit, form: str) -> str:
    if form != "json":
        return _csv(fit.tidy()) if form == "csv" else repr(fit.summary())
    kinds = ["marginal", *["restricted"] * fit.reml, "conditional"]
    report = {
        "method": fit.method,
        "reml": fit.reml,
        "converged": fit.converged,
        "nobs": fit.nobs,
        "coefficients": _records(fit.tidy()),
        "varcorr": _records(fit.varcorr()),
        "loglik": {kind: _value(fit.loglik(kind)) for kind in kinds},
        "aic": {kind: _value(fit.aic(kind)) for kind in kinds},
        "notes": fit.summary().notes,
    }
    return json.dumps(report, indent=2)
