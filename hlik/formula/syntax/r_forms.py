"""R's spellings: hlik's own for those that have one meaning, and advice for the others."""

import re
from collections.abc import Collection, Iterable
from typing import Any

from hlik.formula.syntax.text import QUOTED, arguments_of, as_call, split, unquoted

_FACTORS = ("factor", "as.factor", "ordered", "C", "interaction")
_DOT = re.compile(rf"{QUOTED}|(?<![\w.)\]])\.(?![\w.])")
_FRAILTIES = {"gamma": "gamma", "gaussian": ""}
_OPEN_BASES, _CYCLIC_BASES = ("tp", "cr", "ps", "bs"), ("cc", "cp")
_CURVE = "a family with covariates, as in @hlik.family(..., covariates=('age',))"
_FIELD = "matern(x, y, nu=0.5), whose nugget is the errors; a larger nu is smoother"
_IN_HLIK = {
    "ns": "cr(x, df=4), or spline(x) to estimate the smoothness",
    "pspline lo": "spline(x)",
    "ti t2": "spline(x, z), which includes both main effects",
    "cluster": "(1 | id) for a frailty; errors='sandwich' is robust within the effects' clusters",
    "tt": "a row for each period, with Surv(start, stop, status)",
    "Error": "(1 | block/plot)",
    "relevel": "C(f, Treatment('b'))",
    "cut": "a column made with pandas.cut",
    "as.numeric as.integer": "I(1 * x) for a condition, or a column made with pandas.to_numeric",
    "is.na": "a column made with isna(), since rows with a missing value are left out",
    "fitted varPower": "a family of your own, such as gaussian(y, mu, phi * mu ** power)",
    "varIdent varExp": "a line such as phi ~ g",
    "corAR1": "residual(ar1(t | id))",
    "corCAR1": "residual(ou(t | id))",
    "corARMA": "residual(ar1(t | id)) for AR(1), or ar1(t | id) beside the errors for ARMA(1,1)",
    "corSymm": "residual(us(0 + visit | id))",
    "corCompSymm homcs": "(1 | id), or cs(0 + f | id) with a variance for each level",
    "homdiag": "(1 | g:f)",
    "propto equalto": "related(id, cov=K)",
    "corExp corGaus corSpher corLin corRatio mat gau Matern": _FIELD,
    "SSlogis SSfol SSasymp SSmicmen SSgompertz SSfpl SSbiexp SSweibull": _CURVE,
    "frailty.t": "an effect of your own, made with @hlik.effect",
}
_ADVICE = {name: advice for names, advice in _IN_HLIK.items() for name in names.split()}


def _refusal(form: str, advice: str) -> ValueError:
    return ValueError(f"{form} is R's form. In hlik, write {advice}.")


def refuse_others(line: str, own: Collection[str]) -> None:
    for name in re.findall(rf"{QUOTED}|(?<![\w.])([\w.]+)\s*\(", line):
        if name in _ADVICE and name not in own and name.partition(".")[0] not in own:
            raise _refusal(f"{name}()", _ADVICE[name])


def bracketed(right: str) -> str:
    """A right-hand side that is one random term may lack its brackets."""
    return f"({right})" if split(right, "|")[1:] and not split(right, "+-")[1:] else right


def without_zero(code: str) -> str:
    """glmmTMB writes the times of a structure as 0 + t."""
    parts = [each for each in split(code, "+") if each != "0"]
    return parts[0] if len(parts) == 1 and parts[0] else code


def factors_in(codes: Iterable[str], columns: Collection[Any]) -> tuple[str, ...]:
    """The columns that group rows, for which factor(g) is g itself."""
    found: list[str] = []
    for code in codes:
        name, inside = as_call(code) or ("", "")
        if name in _FACTORS and code not in columns and not arguments_of(inside)[1]:
            found += factors_in(split(inside, ","), columns)
        else:
            found.append(unquoted(code))
    return tuple(found)


def has_dot(text: str) -> bool:
    return any(each[0] == "." for each in _DOT.finditer(text.partition("~")[2]))


def without_dot(line: str, response: str, columns: Collection[Any]) -> str:
    """A dot stands for all the columns that the response does not name."""
    if len(sides := split(line, "~")) != 2 or not has_dot(line) or not len(columns):
        return line
    words = re.findall(r"`[^`]*`|'[^']*'|\"[^\"]*\"|[\w.]+", response)
    named = {response, *(each.strip("`'\"") for each in words)}
    others = [e for e in columns if isinstance(e, str) and e not in named and "`" not in e]
    if len(others) + len(named & set(columns)) < len(columns):
        raise ValueError("A dot needs every column to have a name that is text, without backticks.")
    listed = " + ".join(e if re.fullmatch(r"[A-Za-z][\w.]*", e) else f"`{e}`" for e in others)
    right = _DOT.sub(lambda found: f"({listed or 1})" if found[0] == "." else found[0], sides[1])
    return f"{sides[0]} ~ {right}"


def _smooth(piece: str, plain: list[str], options: dict[str, str]) -> str:
    basis = options.pop("bs", "tp").strip("'\"")
    if basis == "re" and len(plain) == 1 and not options:
        return f"(1 | {plain[0]})"
    if basis == "re":
        raise _refusal(piece, "(1 | g) for intercepts, or (0 + x | g) for slopes")
    if basis not in _OPEN_BASES + _CYCLIC_BASES or options.keys() - {"k", "by"}:
        raise _refusal(piece, "spline(x), which takes the options knots=, by= and period=")
    kept = [f"{'knots' if name == 'k' else name}={each}" for name, each in options.items()]
    cyclic = ["period='range'"] * (basis in _CYCLIC_BASES)
    return f"spline({', '.join([*plain, *kept, *cyclic])})"


def respelt(piece: str, own: Collection[str]) -> str:
    """One term in hlik's spelling."""
    name, inside = as_call(piece) or ("", "")
    if not name or name.partition(".")[0] in own:
        return piece
    plain, options = arguments_of(inside)
    if name in ("s", "te"):
        return _smooth(piece, plain, dict(options))
    if name.partition(".")[0] == "frailty":
        given = dict(options)
        law = name[8:] or given.pop("distribution", given.pop("dist", "gamma")).strip("'\"")
        if given or len(plain) != 1 or law not in _FRAILTIES:
            raise _refusal(piece, "gamma(1 | g), or (1 | g) for a normal frailty")
        return f"{_FRAILTIES[law]}(1 | {plain[0]})"
    if name == "exp" and re.fullmatch(r"([\w.]+\s*\+\s*0|0\s*\+\s*[\w.]+)\s*\|[\w.\s]+", inside):
        raise _refusal(piece, f"ou(t | g) along one coordinate, or {_FIELD}")
    return piece
