"""`hlik.multiple_test`."""

import warnings
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from hlik.errors import ConvergenceWarning, row_name
from hlik.interface.estimates import quietly
from hlik.selection.two_groups import fitted_mixture

_FEWEST = 20  # hypotheses, for a mixture of four parameters


@dataclass(frozen=True, repr=False)
class MultipleTest:
    """The result of `hlik.multiple_test`.

    table: for each hypothesis, its `difference` and `variance`, the `likelihood_ratio` of the
        alternative to the null, the predictive `probability` of the alternative, and `rejected`.
    parameters: `p0`, `mu`, `sigma2` and `tau2`.
    fdr: the estimated marginal false discovery rate of the rejections.
    loglik, converged: those of the mixture.
    """

    table: pd.DataFrame
    parameters: pd.Series
    fdr: float
    loglik: float
    converged: bool

    def __repr__(self) -> str:
        values = ", ".join(f"{name} = {each:.4g}" for name, each in self.parameters.items())
        return (
            f"{self.table['rejected'].sum():,} of {len(self.table):,} hypotheses rejected, at an "
            f"estimated marginal FDR of {self.fdr:.3g}.\n"
            f"Mixture{', not converged' * (not self.converged)}: {values}"
        )


def _numbers(given: Any, option: str, ndim: int) -> Any:
    if np.ndim(given) != ndim:
        shape = (
            "a row for each hypothesis and a column for each individual"
            if ndim > 1
            else "one value for each hypothesis"
        )
        raise ValueError(f"`{option}` needs {shape}, not the shape {np.shape(given)}.")
    try:
        values = (pd.DataFrame if ndim > 1 else pd.Series)(given).astype(float)
    except (TypeError, ValueError):
        raise TypeError(f"`{option}` must hold numbers.") from None
    for row in np.argwhere(np.isinf(values.to_numpy()))[:1]:
        raise ValueError(f"`{option}` is infinite in row {row_name(values.index, row[0])}.")
    return values


def _paired(given: dict[str, Any], ndim: int) -> list[Any]:
    first, second = (_numbers(each, option, ndim) for option, each in given.items())
    are_labelled = all(isinstance(each, pd.Series | pd.DataFrame) for each in given.values())
    if len(first) != len(second) or (are_labelled and not first.index.equals(second.index)):
        raise ValueError(f"`{'` and `'.join(given)}` must have the same hypotheses, in one order.")
    index = second.index if isinstance(first.index, pd.RangeIndex) else first.index
    return [first.set_axis(index), second.set_axis(index)]


def _differences(control: Any, treated: Any, differences: Any, variances: Any) -> pd.DataFrame:
    given = [each is not None for each in (control, treated, differences, variances)]
    if given == [True, True, False, False]:
        samples = _paired({"control": control, "treated": treated}, 2)
        d = samples[1].mean(axis=1) - samples[0].mean(axis=1)
        psi = sum(each.var(axis=1) / each.count(axis=1) for each in samples)
    elif given == [False, False, True, True]:
        variances = variances if np.ndim(variances) else np.full(np.shape(differences), variances)
        d, psi = _paired({"differences": differences, "variances": variances}, 1)
    else:
        raise ValueError("Give two samples, or else both differences= and variances=.")
    for row in np.flatnonzero(psi <= 0)[:1]:
        raise ValueError(
            f"The variance of hypothesis {row_name(d.index, row)} is not positive. Drop it."
        )
    return pd.DataFrame({"difference": d.to_numpy(), "variance": np.asarray(psi)}, d.index)


@quietly
def multiple_test(
    control: Any = None,
    treated: Any = None,
    *,
    differences: Any = None,
    variances: Any = None,
    fdr: float = 0.05,
) -> MultipleTest:
    """Test many hypotheses by their likelihood ratios under a fitted two-group mixture.

    control, treated: two samples, with a row for each hypothesis and a column for each individual.
    differences, variances: in their place, each hypothesis's estimate and its sampling variance.
    fdr: the marginal false discovery rate to keep to.

    A hypothesis whose difference or variance is missing is left out, and is not rejected.
    """
    if not isinstance(fdr, float) or not 0 < fdr < 1:
        raise ValueError(f"`fdr` must be between 0 and 1, not {fdr!r}.")
    table = _differences(control, treated, differences, variances)
    used = table.notna().all(axis=1).to_numpy()
    if used.sum() < _FEWEST:
        raise ValueError(
            f"The mixture needs {_FEWEST} complete hypotheses, and there are {used.sum()}."
        )
    d, psi = table.to_numpy().T
    mixture, loglik, solution = fitted_mixture(d[used], psi[used])
    # Where the groups coincide, the likelihood is at its maximum along a ridge.
    if failure := None if solution.undetermined else solution.failure:
        warnings.warn(f"The mixture did not converge: {failure}.", ConvergenceWarning, stacklevel=3)
    log_ratios = mixture.log_ratio(d, psi)
    threshold, rate = mixture.threshold(log_ratios[used], psi[used], fdr)
    table["likelihood_ratio"] = np.exp(log_ratios)
    table["probability"] = special.expit(log_ratios - special.logit(mixture.p0))
    table["rejected"] = log_ratios >= threshold
    return MultipleTest(table, pd.Series(asdict(mixture)), rate, loglik, not failure)
