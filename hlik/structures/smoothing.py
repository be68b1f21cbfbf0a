"""`spline`: a curve or a surface, for all the rows or for each level of a factor."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from hlik.labels import plain, positions
from hlik.structures.clock import Axis
from hlik.structures.curves import Curve
from hlik.structures.site import Site, taggable
from hlik.structures.surfaces import Surface
from hlik.terms.description import PerRow, Values
from hlik.terms.expression import Expression, stacked
from hlik.terms.term import EffectTerm


class _By:
    """A factor gives each level a smooth, and a number multiplies the one smooth."""

    def __init__(self, by: pd.Series | None, name: str) -> None:
        self.is_factor, self._name = by is not None and by.dtype.kind not in "iuf", name
        self.levels = pd.Index([""])
        if by is not None and self.is_factor:
            self.levels = pd.Index(np.asarray(pd.factorize(by, sort=True)[1]), name=by.name)

    def read(self, by: pd.Series | None, n: int) -> tuple[np.ndarray, np.ndarray]:
        """Each row's smooth, and its multiplier."""
        if by is None or not self.is_factor:
            return np.zeros(n, dtype=int), np.ones(n) if by is None else by.to_numpy(dtype=float)
        for row in np.flatnonzero((codes := positions(self.levels, by)) < 0)[:1]:
            raise ValueError(f"{self._name!r} has no curve for {plain(by.iloc[row])!r}.")
        return codes, np.ones(n)

    def times(self, free: dict[str, Any], by: pd.Series | None, n: int) -> pd.DataFrame:
        """The columns that each smooth leaves to the fixed part, from those of one."""
        codes, multipliers = self.read(by, n)
        if by is None or self.is_factor:
            others = {
                f"{self.levels.name}[T.{e}]": codes == k for k, e in enumerate(self.levels) if k
            }
        else:
            others = {str(by.name): multipliers}
        columns = dict(free) if by is None or self.is_factor else {}
        for name, column in free.items():
            prefix = "" if name == "Intercept" else f"{name}:"
            columns |= {prefix + label: column * each for label, each in others.items()}
        return pd.DataFrame(columns, range(n), dtype=float)


def _joined(terms: tuple[EffectTerm, ...]) -> EffectTerm:
    """The rows of terms that have the same function."""
    if len(terms) == 1:
        return terms[0]
    inputs: dict[str, Expression | np.ndarray] = {
        key: stacked([each.expressions[key].broadcast(each.n_rows) for each in terms])
        for key in terms[0].expressions
    }
    for key in terms[0].data:
        inputs[key] = np.concatenate([np.broadcast_to(e.data[key], e.n_rows) for e in terms])
    return EffectTerm(terms[0].function, **inputs)


def _require_options(
    site: Site, columns: list[pd.Series], by: Any, knots: ArrayLike | None, period: Any
) -> None:
    if knots is not None and (not isinstance(knots, int) or knots < 3):
        raise ValueError(f"`knots` of {site.name!r} must be a count of 3 or more, not {knots!r}.")
    is_number = isinstance(period, Real) and period is not True and 0 < float(period) < np.inf
    if period is not None and (columns[1:] or not (is_number or str(period) == "range")):
        raise ValueError(
            f"`period` of {site.name!r} must be a positive number or 'range', for a curve of one "
            f"column, not {period!r}."
        )
    if site._is_tagged and (columns[1:] or by is not None):
        raise ValueError(f"{site.name!r} has several variances, so it takes no tag.")


@taggable
def spline(
    site: Site,
    x: pd.Series,
    z: pd.Series | None = None,
    *,
    by: pd.Series | None = None,
    knots: int | None = None,
    period: float | str | None = None,
) -> Expression:
    """A curve has a knot at every distinct value, or at this many quantiles of them."""
    columns, groups = [each for each in (x, z) if each is not None], _By(by, site.name)
    _require_options(site, columns, by, knots, period)
    axes, names = [Axis.of(each) for each in columns], [str(each.name) for each in columns]

    def points_of(*given: pd.Series) -> np.ndarray:
        return np.column_stack([axis.numbers(e) for axis, e in zip(axes, given, strict=True)])

    def free(*given: pd.Series, by: pd.Series | None = None) -> pd.DataFrame:
        own = {"Intercept": 1.0}
        for name, column in zip(names, points_of(*given).T if period is None else (), strict=False):
            own |= {name if k == "Intercept" else f"{k}:{name}": e * column for k, e in own.items()}
        return groups.times(own, by, len(given[0]))

    points, (codes, multipliers) = points_of(*columns), groups.read(by, len(x))
    site._require_room(2 ** len(columns) * len(groups.levels), len(x))
    length = np.ptp(points) if period == "range" else period
    pieces: list[Curve | Surface] = []
    for k, level in enumerate(groups.levels):
        own = points[codes == k]
        try:
            pieces.append(Surface(own, knots) if columns[1:] else Curve(own, knots, length))  # type: ignore[arg-type]
        except ValueError as error:
            if type(error) is not ValueError:
                raise
            where = f" in level {plain(level)!r}" * groups.is_factor
            listed = " and ".join(map(repr, names))
            raise ValueError(f"{site.name!r} {error} of {listed}{where}.") from None

    u = site.effects(pd.RangeIndex(sum(each.size for each in pieces)))
    starts = np.cumsum([0, *(each.size for each in pieces)])
    site.constrain(
        sparse.block_diag([sparse.coo_array(each.constraints) for each in pieces], format="csr"),
        np.concatenate([start + each.pinned for start, each in zip(starts, pieces, strict=False)]),
    )
    site._smooth(free, has_picture=by is None or groups.is_factor)
    shown = np.concatenate([np.flatnonzero(codes == k)[e.rows] for k, e in enumerate(pieces)])
    labels = [each.iloc[shown] for each in [*[by] * groups.is_factor, *columns]]  # type: ignore[union-attr]
    values = sparse.block_diag([each.values for each in pieces], format="csr") @ u
    site.report(values, pd.MultiIndex.from_arrays(labels) if labels[1:] else labels[0])

    terms, keys, places, first = [], [], np.empty(len(x), dtype=int), 0
    for k, (level, piece) in enumerate(zip(groups.levels, pieces, strict=True)):
        elements, rows = slice(*starts[k : k + 2]), slice(first, first + len(piece.rows))
        places[codes == k], first = first + piece.codes, rows.stop
        parts = [[*[str(level)] * groups.is_factor, *[name] * j] for j, name in enumerate(names)]
        own_keys = [", ".join(each) for each in parts]
        log_lams = [
            site._variance_of(key, scale, elements, rows)
            for key, scale in zip(own_keys, piece.scales, strict=True)
        ]
        terms.append(piece.terms(u[elements] if pieces[1:] else u, log_lams))
        keys.append(f"var({own_keys[0]})" if own_keys[0] else "var")
    for alike in zip(*terms, strict=True):
        site.add(_joined(alike))

    def predict(
        parameters: Values, *given: pd.Series, by: pd.Series | None = None
    ) -> tuple[Expression, PerRow]:
        points, (codes, multipliers) = points_of(*given), groups.read(by, len(given[0]))
        order, variance, blocks = np.argsort(codes, kind="stable"), np.zeros(len(points)), []
        for k, piece in enumerate(pieces):
            blocks.append(piece.basis(own := points[codes == k]))
            variance[codes == k] = parameters[keys[k]] * piece.remaining(own)
        basis = sparse.block_diag(blocks, format="csr")[np.argsort(order)]
        return (basis @ u) * multipliers, variance * multipliers**2

    site.predict_with(predict)
    return values[places] if by is None or groups.is_factor else values[places] * multipliers
