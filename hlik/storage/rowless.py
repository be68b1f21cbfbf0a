"""A fit without its data, which predicts new rows from its model on stand-in rows."""

from dataclasses import asdict
from typing import Any

import numpy as np

from hlik.cores import cached_property
from hlik.criteria.method import Method
from hlik.derivatives.likelihood import HLikelihood
from hlik.distributions.distribution import Distribution
from hlik.distributions.support import Support
from hlik.results.fitted import Fitted
from hlik.storage.joint_errors import JointErrors
from hlik.storage.solution import Resumed, Solved
from hlik.terms.description import Observed, Predictor
from hlik.terms.model import Model
from hlik.terms.term import EffectTerm, PriorTerm, Term

_CHECKED_ROWS = 1000


def lacks_rows(purpose: str) -> ValueError:
    return ValueError(
        f"{purpose} needs the rows of the data, and this fit was saved with data=False. Use a fit "
        "that was saved with its data."
    )


class Rowless(Resumed):
    """needs_rows: the components whose value in a new row depends on the fit's rows.

    supports: by response, where its density lives, if only the data could show that.
    errors: as `joint_errors.recorded` gave them.
    """

    def __init__(
        self,
        model: Model,
        solved: Solved,
        needs_rows: list[str],
        supports: dict[str, Any],
        errors: dict[str, Any] | None,
    ) -> None:
        super().__init__(model, solved)
        self._needs_rows, self._supports = needs_rows, supports
        baselines = {each.name: np.zeros(each.size) for each in model.profiled}
        vars(self)["values"] = solved.values | baselines
        self._errors = JointErrors(self.values, errors)

    @cached_property
    def likelihood(self) -> HLikelihood:
        """It holds the coefficients whose columns the stand-in rows cannot tell apart."""
        model = self.model.with_values(None, None)
        laws = [
            e for e in model.terms if isinstance(e, EffectTerm) and not isinstance(e, PriorTerm)
        ]
        free = {unknown.name for each in laws for unknown in each.unknowns}
        for name in self.solved.held.keys() - free - model.description.vectors.keys():
            model.hold[name] = self.values[name]
        return HLikelihood(model)

    @property
    def h(self) -> HLikelihood:
        return self.likelihood

    @property
    def method(self) -> Method:  # type: ignore[override]
        raise lacks_rows("This result")

    def require_rows(self, purpose: str) -> None:
        raise lacks_rows(purpose)

    @property
    def stored_errors(self) -> JointErrors:
        return self._errors

    def predictor(self, component: str | None) -> tuple[str, Predictor]:
        name, line = super().predictor(component)
        if name in self._needs_rows:
            self.require_rows(f"A prediction of {name!r}")
        return name, line

    def distribution(self, of: Observed | Term) -> Distribution:
        found = super().distribution(of)
        if isinstance(of, Observed) and of.name in self._supports:
            saved = self._supports[of.name]
            vars(found)["support"] = saved and Support(**saved)
        return found


def _blurred(support: Support) -> dict[str, Any]:
    """Points between the quantiles serve as well, and are nobody's value."""
    rising, ranks = np.sort(support.seen), np.argsort(np.argsort(support.seen))
    between = ((rising[1:] + rising[:-1]) / 2)[np.maximum(ranks - 1, 0)]
    return asdict(support) | ({} if support.is_discrete else {"seen": between})


def supports(fitted: Fitted) -> dict[str, Any]:
    """Of the responses whose mean must be found from their density."""
    return {
        each.name: (found := fitted.distribution(each).support) and _blurred(found)
        for each in fitted.model.responses("save()")
        if not (each.is_timed or each.in_turn or each.family.defined.mean)
    }


def unlike_lines(fitted: Fitted, stand_in: Model) -> list[str]:
    """The components that the other model does not predict as the fit does, in some of its rows."""

    def agrees(own: Predictor, other: Predictor) -> bool:
        rows = own.columns.iloc[:: 1 + len(own.columns) // _CHECKED_ROWS]
        try:
            first, second = (
                each.at(rows, fitted.values, True).expression.evaluate(fitted.values)  # type: ignore[misc]
                for each in (own, other)
            )
        except ValueError:
            return False
        return first.shape == second.shape and np.allclose(first, second, 1e-9, 1e-9)

    lines, others = fitted.model.description.predictors, stand_in.description.predictors
    return [name for name, each in lines.items() if not agrees(each, others[name])]
