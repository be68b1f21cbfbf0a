"""A column of new rows, in the role that it had in the fit."""

from contextlib import suppress

import numpy as np
import pandas as pd

from hlik.formula.columns.arithmetic import is_number
from hlik.labels import EXACT_IN_FLOATS, in_zone, plain, positions


def as_labels(new: pd.Series, like: pd.Series, is_compared: bool = True) -> pd.Series:
    """Those that the fit knows are spelt as it spelt them."""
    is_categorical = isinstance(like.dtype, pd.CategoricalDtype)
    levels = like.cat.categories if is_categorical else pd.Index(like.unique())
    codes = positions(levels, new)
    more, unseen = pd.factorize(new[codes < 0].astype(object))
    if len(unseen):
        if is_compared and is_categorical and like.cat.ordered:
            raise ValueError(f"{plain(unseen[0])!r} is no level of the ordered {like.name!r}")
        if levels.inferred_type == "string":
            unseen = unseen.map(lambda e: f"{e:.0f}" if isinstance(e, float) and not e % 1 else e)
            unseen = unseen.astype(str)
        codes[codes < 0], levels = len(levels) + more, levels.append(unseen)
    if not is_categorical:
        return pd.Series(levels.to_numpy(dtype=object)[codes], dtype=object, name=like.name)
    return pd.Series(pd.Categorical.from_codes(codes, levels, like.cat.ordered), name=like.name)


def _as_numbers(new: pd.Series, like: pd.Series) -> pd.Series:
    """In the fit's own type, where that loses nothing."""
    if new.dtype.kind == "f" and not (np.abs(new) < EXACT_IN_FLOATS).all():
        return new
    cast = new.astype(like.dtype)
    is_whole = like.dtype.kind != "f" or (np.abs(cast) < EXACT_IN_FLOATS).all()
    return cast if is_whole and (cast == new).all() else new


def in_role(new: pd.Series, like: pd.Series, may_be_labels: bool) -> pd.Series:
    """With `may_be_labels`, what does not suit is left for the reader to match or refuse."""
    if like.dtype.kind == "O":
        is_same = like.dtype == new.dtype == object and type(like.iloc[0]) is type(new.iloc[0])
        return new if is_same else as_labels(new, like, not may_be_labels)
    if isinstance(new.dtype, pd.CategoricalDtype):
        new = new.astype(new.cat.categories.dtype)
    if like.dtype.kind == "M" and isinstance(new.iloc[0], str):
        with suppress(ValueError):
            new = pd.to_datetime(new, format="ISO8601") if new.str.len().min() >= 10 else new
    if like.dtype.kind == new.dtype.kind == "M":
        return pd.Series(in_zone(pd.DatetimeIndex(new), like.dt.tz), name=like.name)
    if is_number(like) and is_number(new):
        return new if new.dtype in (like.dtype, object) else _as_numbers(new, like)
    if like.dtype.kind == new.dtype.kind or may_be_labels:
        return new
    role = "numbers" if is_number(like) else "times"
    raise ValueError(
        f"column {like.name!r} held {role} in the fit, and now holds {plain(new.iloc[0])!r}"
    )
