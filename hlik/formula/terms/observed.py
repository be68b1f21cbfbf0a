"""A response's lines, and the term in which they meet its density."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from jax import Array

from hlik.families.density import Family
from hlik.families.links import Link, as_link
from hlik.families.survival import Proportional
from hlik.formula.columns.table import Table
from hlik.formula.events import Strata, require_events, spells_of, with_ties
from hlik.formula.reading import Reading
from hlik.formula.response import first_guesses, read_response
from hlik.formula.syntax.responses import is_timed
from hlik.formula.terms.grouped import Groups
from hlik.formula.terms.lines import LOG, Line, Lines, density_term, require_link
from hlik.formula.terms.residual import correlation_of
from hlik.formula.terms.response_reader import ResponseReader
from hlik.formula.terms.structured import recursive_predictor
from hlik.structures.errors import correlated_errors
from hlik.structures.volatility import draw_in_turn, recursive_term
from hlik.survival.breslow import Breslow
from hlik.survival.timelines import Smooth, Stepwise
from hlik.terms.description import Observed, Values
from hlik.terms.expression import Expression
from hlik.terms.law import PRECISION, KnownPhi
from hlik.terms.term import Term
from hlik.terms.unknown import Role

_LATE_ENTRY = (
    "Surv(start, stop, status) does not condition a frailty on survival to entry. That suits "
    "recurrent events and covariates that change, but not a sample of those who survived to start."
)


def _known_phi(
    function: Callable[..., Array] | None, effects: list[tuple[Expression, np.ndarray, Link]]
) -> tuple[KnownPhi | None, dict[str, Any]]:
    """The function, and the inputs that bring it the effects of the mean."""
    if function is None:
        return None, {}
    count = len(inspect.signature(function).parameters) if callable(function) else 0
    if count not in (1, 1 + len(effects)):
        raise TypeError(
            f"`known_phi` must be a function of the mean, or of the mean and its {len(effects)} "
            "effects in their order, such as lambda mu, u: 1 + u."
        )
    known = KnownPhi(function, tuple(link for *_, link in effects[: count - 1]))
    return known, dict(zip(known.inputs, (each[codes] for each, codes, _ in effects), strict=False))


class ResponseLines:
    """`replaced` stands in for the response's own numbers."""

    def __init__(self, lines: Lines, reading: Reading, replaced: Values | None) -> None:
        self._lines, self._reading = lines, reading
        family, self._left = reading.family, reading.equations[0].left
        self._columns, notes = read_response(
            self._left, family, reading.table, reading.weights.get("trials")
        )
        if replaced:
            self._columns = [replaced[name] for name in family.variates]
            if is_timed(self._left) and not family.latent:
                self._columns = with_ties(self._columns)
        lines.notes += notes
        self._baseline = family.baseline if isinstance(family, Proportional) else None
        self._is_timed = isinstance(family, Proportional)
        if self._is_timed:
            require_events(self._left, self._columns[-1])
        self._covariates = self._covariates_in(reading.table)
        guesses = first_guesses(family, self._columns, self._covariates)
        self._correlation = correlation_of(lines, reading)
        has_baseline = self._is_timed and self._baseline is None
        self._built = [
            lines.vector(
                reading.prefix + name,
                reading.table,
                parameter,
                next(iter(guesses[name]), None),
                family.thresholds.labels if family.thresholds else None,
            )
            if parameter.size
            else lines.line(
                reading.prefix + name,
                reading.table,
                as_link(parameter.link),
                Role.BETA if parameter.mean else Role.TAU,
                guesses[name],
                has_baseline=has_baseline,
                has_level=not (has_baseline or family.thresholds),
            )
            for name, parameter in family.parameters.items()
        ]
        if reading.left in lines.predictors[reading.components[0]].terms:
            raise ValueError(
                f"The response {reading.left!r} is also a term on its right-hand side. Remove it."
            )
        self._recursion = next((line.recursion for line in self._built if line.recursion), None)
        is_on_a_frailty = any(line.reader.random for line in self._built)
        if is_on_a_frailty and reading.has_entry_times:
            lines.notes.append(_LATE_ENTRY)
        self.is_structural = (
            self._is_timed
            or bool(self._recursion or self._correlation)
            or family.thresholds is not None
        )

    def _covariates_in(self, table: Table) -> Values:
        variables = {
            e: self._reading.table.variable(e, True) for e in self._reading.family.covariates
        }
        return {name: table.numbers(each) for name, each in variables.items()}

    def covariates_at(self, data: object) -> tuple[Values, np.ndarray]:
        rows, _, kept = self._reading.table.new_rows(data, self._reading.family.covariates)
        return self._covariates_in(rows), kept

    def _in_time(
        self,
    ) -> tuple[Family, list[Any], list[Line], Smooth | Stepwise]:
        """The density, variates and lines of the term, and the timeline."""
        reading, hazard = self._reading, self._built[0]
        require_link(replace(hazard, products=()), LOG, "a proportional hazard")
        strata = Strata(reading.equations[0].strata, reading.table)
        weights = reading.weights.get("frequency_weights")
        spells = spells_of(self._columns, weights, strata)
        if self._baseline is not None:
            return reading.family, self._columns, self._built, Smooth(spells, self._baseline)
        splits_ties = getattr(reading.family, "splits_ties", False)
        breslow = Breslow(reading.components[0], self._columns, strata.codes, weights, splits_ties)
        self._lines.terms += breslow.terms()
        # Centred, so that the baseline need not move with the coefficients.
        fixed = hazard.coefficients
        level = (
            hazard.expression.maps[fixed].mean(axis=0)[None] @ fixed
            + hazard.expression.offset.mean()
        )

        def line(rows: np.ndarray | None, baseline: Expression) -> list[Line]:
            def own(each: Expression) -> Expression:
                return each if rows is None or each.size == 1 else each[rows]

            products = tuple((own(a), own(b)) for a, b in hazard.products)
            return [
                replace(
                    hazard, expression=own(hazard.expression - level) + baseline, products=products
                )
            ]

        if turns := breslow.earlier_turns():
            rows, baseline, density, variates = turns
            term = density_term(Term, density, variates, line(rows, baseline))
            term.n_observations, own = 0, None if weights is None else weights[rows]
            term.repeats = rows
            self._lines.terms.append(
                term.described(f"the ties of {self._left!r}", reading.table.labels[rows], own)
            )
        timeline = Stepwise(
            spells, breslow.times, breslow.at_times, level, strata.of, breslow.exposure
        )
        return *breslow.density(), line(None, breslow.in_rows), timeline

    def finish(self, groups: Groups) -> tuple[Term, Observed]:
        reading, family, weights = self._reading, self._reading.family, self._reading.weights
        known, more = _known_phi(
            reading.reduced.known_phi, groups.effects_of.get(reading.components[0], [])
        )
        if "precision_weights" in weights:
            more[PRECISION] = np.log(weights["precision_weights"])
        more |= self._covariates
        plain = family, self._columns, self._built, reading.periods
        density, variates, lines, timeline = self._in_time() if self._is_timed else plain
        # A term takes finite data, and the ends of a censored response need not be.
        ends = dict(zip(family.variates, variates, strict=True)) if family.latent else {}
        variates = list(map(np.nan_to_num, variates)) if ends else variates
        term = density_term(Term, density, variates, lines, known, **more).described(
            f"{family.name} for {self._left!r}",
            reading.table.labels,
            weights.get("frequency_weights"),
        )
        term.data |= ends
        reader = ResponseReader(reading, self._columns, self._correlation)
        observed = Observed(
            name=reading.prefix[:-1] or self._left,
            family=family,
            term=term,
            components=reading.components,
            index=reading.index,
            kept=reading.kept,
            read=reader.response,
            covariates=reading.covariates,
            timeline=timeline,
            source_rows=reading.source_rows,
            reader=reader,
        )
        if family.thresholds:
            simpler, columns = family.thresholds.in_rows(variates[0], lines[-1].expression)
            own = density_term(Term, simpler, columns, lines[:-1], known, **more)
            own.expressions = dict(
                sorted(own.expressions.items(), key=lambda e: e[0] not in term.expressions)
            )
            return own.described(term.name, term.row_labels, term.weights), observed
        if correlation := self._correlation:
            if self._recursion:
                raise ValueError("A volatility recursion cannot be combined with residual().")
            return correlated_errors(term, correlation), replace(
                observed, errors=correlation.errors
            )
        if (recursion := self._recursion) is None:
            return term, observed
        if "frequency_weights" in weights:
            raise ValueError("A volatility recursion takes no `frequency_weights`.")
        if not family.is_plain:
            raise ValueError(
                "A volatility recursion needs a family whose first parameter is the mean, without "
                "covariates or vector parameters."
            )
        predictors, phi = self._lines.predictors, reading.prefix + "phi"
        predictors[phi] = recursive_predictor(predictors[phi], term, recursion, reading.table)
        observed = replace(observed, in_turn=partial(draw_in_turn, term, recursion))
        return recursive_term(term, recursion), observed
