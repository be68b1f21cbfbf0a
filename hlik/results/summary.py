"""The printed report of a fit."""

import html
import textwrap
from dataclasses import dataclass

import numpy as np
import pandas as pd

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
        "z": ["" if np.isnan(each) else f"{each:.2f}" for each in rows["statistic"]],
        "p": [_p_value(each) for each in rows["p_value"]],
    }
    return pd.DataFrame(columns, index=[str(term) for term in rows["term"]])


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
