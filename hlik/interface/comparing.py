"""`hlik.compare`."""

from itertools import pairwise

import numpy as np
import pandas as pd

from hlik.errors import require_choice
from hlik.interface.estimates import quietly
from hlik.interface.fit import Fit
from hlik.results.inference.comparable import comparable
from hlik.results.inference.comparison import likelihood_ratio, require_same_rows
from hlik.results.inference.nesting import Outline


@quietly
def compare(*fits: Fit, criterion: str = "auto") -> pd.DataFrame:
    """The three AICs of each fit, and a likelihood-ratio test between it and the one before.

    criterion: `"auto"` tests dispersions by the restricted likelihood if the fits have one, and
        means by the marginal likelihood, refitting where needed. `"restricted"` and `"marginal"`
        insist on one.

    Where `"auto"` chose differently between the fits, they are refitted alike: by the most accurate
    method that serves for all, and without REML if one of them is. `note` says so.

    A variance that is 0 in the smaller model makes the null distribution a chi-square mixture.
    `aic_restricted` is NaN where a fit's mean is not that of the first.
    """
    require_choice("criterion", criterion, ["auto", "restricted", "marginal"])
    if len(fits) < 2 or not all(isinstance(each, Fit) for each in fits):
        raise TypeError("compare() takes two or more fits, one by one: compare(small, large).")
    for each in fits:
        each._require_maximum("compare()")
    require_same_rows([each._fitted for each in fits])
    outlines = [Outline(e, fits[0]._fitted) for e in comparable([each._fitted for each in fits])]
    table = pd.DataFrame(
        {
            "model": outline.fitted.model.outline,
            "parameters": outline.size,
            "aic_conditional": outline.fitted.aic("conditional"),
            "aic_marginal": outline.fitted.aic("marginal"),
            "aic_restricted": outline.fitted.aic("restricted")
            if outline.has_the_mean_of(outlines[0])
            else np.nan,
        }
        for outline in outlines
    )
    blank = {"criterion": "", "statistic": np.nan, "df": np.nan, "p_value": np.nan, "note": ""}
    tests = [blank | likelihood_ratio(*pair, criterion) for pair in pairwise(outlines)]
    rows = [dict(blank), *tests]
    for row, fit, outline in zip(rows, fits, outlines, strict=True):
        if (used := outline.fitted) is not fit._fitted:
            note = f"AICs from a refit by {used.name}{' with reml=False' * (not used.reml)}"
            row["note"] = "; ".join(filter(None, [note, str(row["note"])]))
    return pd.concat([table, pd.DataFrame(rows)], axis=1)
