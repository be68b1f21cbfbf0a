"""The printed report of a fit."""

import html
import textwrap
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hlik.results.fitted import Fitted
from hlik.results.inference.variances import Variances
from hlik.terms.unknown import Role

_WIDTH = 88


def _number(value: float, digits: int = 4) -> str:
    if np.isnan(value):
        return ""
    plain = value == 0 or np.isinf(value) or 10.0 ** (1 - digits) <= abs(value) < 1e7
    return f"{value:.{digits}f}" if plain else f"{value:.{digits - 1}e}"


def _p_value(value: float) -> str:
    return "<0.0001" if value < 1e-4 else "" if np.isnan(value) else f"{value:.4f}"


def _coefficient_table(rows: pd.DataFrame) -> pd.DataFrame:
    errors = zip(rows["status"], rows["std_error"], strict=True)
    columns = {
        "estimate": [_number(each) for each in rows["estimate"]],
        "std. error": [status or _number(error) for status, error in errors],
        "df": ["" if np.isnan(each) else f"{each:.1f}" for each in rows["df"]],
        "t": ["" if np.isnan(each) else f"{each:.2f}" for each in rows["statistic"]],
        "p": [_p_value(each) for each in rows["p_value"]],
    }
    table = pd.DataFrame(columns, index=[str(term) for term in rows["term"]])
    return table if rows["is_tested"].any() else table.drop(columns=["df", "t", "p"])


@dataclass(frozen=True, repr=False)
class Summary:
    header: list[str]
    coefficients: pd.DataFrame
    links: dict[str, str]
    variances: pd.DataFrame
    likelihoods: pd.DataFrame
    notes: list[str]

    def _sections(self) -> list[tuple[str, pd.DataFrame]]:
        sections = [
            (
                f"{name} ({self.links[name]})" if name in self.links else name,
                _coefficient_table(rows),
            )
            for name, rows in self.coefficients.groupby("component", sort=False)
        ]
        if len(self.variances):
            table = self.variances[["estimate", "conf_low", "conf_high"]].map(_number)
            table.columns = ["estimate", "2.5%", "97.5%"]
            table.index = list(self.variances["effect"] + "  " + self.variances["parameter"])
            sections.append(("Effects (natural scale)", table))
        return [*sections, ("Likelihoods", self.likelihoods.map(lambda value: f"{value:.3f}"))]

    def __repr__(self) -> str:
        sections = self._sections()
        margin = max(len(s) for title, table in sections for s in [title, *("  " + table.index)])
        lines = list(self.header)
        for title, table in sections:
            rows = [
                (title, table.columns),
                *(("  " + row[0], row[1:]) for row in table.itertuples()),
            ]
            lines.append("")
            for label, cells in rows:
                lines.append((label.ljust(margin) + "".join(f" {c:>12}" for c in cells)).rstrip())
        return "\n".join([*lines, "", *(textwrap.fill(note, _WIDTH) for note in self.notes)])

    def __contains__(self, text: str) -> bool:
        return text in repr(self)

    def _repr_html_(self) -> str:
        parts = [f"<pre>{html.escape(chr(10).join(self.header))}</pre>"]
        for title, table in self._sections():
            parts += [f"<p><b>{html.escape(title)}</b></p>", table.to_html(border=0)]
        parts += [f"<p>{html.escape(note)}</p>" for note in self.notes]
        return f"<div>{''.join(parts)}</div>"


def verdict(fitted: Fitted) -> str:
    solution = fitted.solution
    if solution.failure is None:
        return f"Converged in {solution.iterations} iteration{'s' * (solution.iterations != 1)}."
    involved = fitted.coefficients.named("undetermined") if solution.undetermined else ""
    advice = "Simplify the model or hold one." if involved else "Try `start`, or a simpler model."
    named = involved or "its parameters" * bool(solution.undetermined)
    reason = f"{solution.failure} {named}".strip()
    return f"The fit did not converge: {reason}. {solution.advice or advice}"


def _header(fitted: Fitted) -> list[str]:
    model, description = fitted.model, fitted.model.description
    title = f"{fitted.name}{' with REML' * fitted.reml}"
    sizes = ", ".join(f"{u.name} {u.size:,}" for u in model.effects)
    dropped = f" ({description.n_missing:,} dropped for missing values)"
    return [
        f"hlik fit by {title}" + f", {description.family} family" * bool(description.family),
        *(f"  {line}" for line in description.equations or [model.outline]),
        f"Rows: {model.nobs:,}{dropped * bool(description.n_missing)}."
        + f" Effects: {sizes}." * bool(sizes),
    ]


def _of_partial_correlations(fitted: Fitted) -> list[str]:
    derived = fitted.model.description.derived
    return list({each.component: None for each in derived if each.link.name == "atanh"})


def _is_tested(fitted: Fitted) -> np.ndarray:
    """The level of a dispersion has no null at 0 on its link scale: that is a variance of 1."""
    tested, description = np.ones(len(fitted.coefficients.status), bool), fitted.model.description
    for unknown in fitted.model.with_role(Role.TAU):
        line, own = description.predictors.get(unknown.name), fitted.rows_of(unknown)
        if line is not None:
            tested[own] = ~line.levels
        elif unknown.name in description.vectors:
            tested[own] = description.vectors[unknown.name].name in ("identity", "atanh")
        elif not description.equations:  # terms do not say what their dispersions mean
            tested[own] = False
    return tested


def _notes(fitted: Fitted) -> list[str]:
    notes = [verdict(fitted), *fitted.model.description.notes, *fitted.method.notes]
    notes += [*fitted.solution.notes, *fitted.solution.cautions]
    if listed := ", ".join(fitted.model.with_a_prior):
        notes.append(
            f"The criteria include a prior on {listed}, and so do the estimates and their errors. "
            "The likelihoods leave it out."
        )
    if partial := _of_partial_correlations(fitted):
        notes.append(
            f"The coefficients of {', '.join(partial)} are the atanh of partial correlations. The "
            "table of effects gives the correlations themselves."
        )
    for name, width, rank in fitted.coefficients.ranks:
        if rank < width > 1:
            notes.append(f"The covariance of the {width} effects {name} has rank {rank}.")
    if on_boundary := fitted.coefficients.named("boundary"):
        notes.append(f"On the boundary: {on_boundary}. The fit equals that of the limiting model.")
    if not fitted.solution.failure and (lost := fitted.coefficients.named("undetermined")):
        notes.append(f"Not determined on that boundary: {lost}.")
    return notes


def summary(fitted: Fitted) -> Summary:
    model, table = fitted.model, fitted.coefficients
    links = {
        name: (model.unknowns[name].shown_through or predictor.link).name
        for name, predictor in model.description.predictors.items()
    }
    links |= {name: link.name for name, link in model.description.vectors.items()}
    kinds = ["marginal", *["restricted"] * fitted.reml, "conditional"]
    likelihoods = pd.DataFrame(
        {"-2 loglik": [-2 * fitted.loglik(k) for k in kinds], "AIC": map(fitted.aic, kinds)}, kinds
    )
    tidy = table.tidy(0.95)
    tidy = tidy.assign(status=table.status.to_numpy(), is_tested=_is_tested(fitted))
    tidy.loc[~tidy["is_tested"], ["df", "statistic", "p_value"]] = np.nan
    tidy = tidy[~tidy["component"].isin(_of_partial_correlations(fitted))]
    variances = Variances(fitted).likelihood(0.95)
    return Summary(_header(fitted), tidy, links, variances, likelihoods, _notes(fitted))
