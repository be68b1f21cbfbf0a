"""R's spellings: hlik's own for those that have one meaning, and advice for the others."""

import ast
import re
from collections.abc import Collection, Hashable, Iterable

from hlik.formula.syntax.text import (
    MAX_DEPTH,
    QUOTED,
    arguments_of,
    as_call,
    outermost,
    split,
    summands,
    unquoted,
)

_FACTORS = ("factor", "as.factor", "ordered", "C", "interaction")
_DOT = re.compile(rf"{QUOTED}|(?<![\w.)\]])\.(?![\w.])")
_ELEMENT = re.compile(rf"(`[^`]*`|[\w.]+)\s*\[\s*(-?[1-9]\d*)\s*\]|{QUOTED}")
_MOST_GROUPINGS = 200
# In Python's grammar, with dots that mark them for `with_tight_percents`.
PERCENTS = {"%%": " % ... ** ", "%/%": " // ... ** "}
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


def refuse_others(line: str, own: Collection[str], columns: Collection[Hashable]) -> None:
    for name in re.findall(rf"{QUOTED}|(?<![\w.])([\w.]+)\s*\(", line):
        if name in _ADVICE and name not in own and name.partition(".")[0] not in own:
            raise _refusal(f"{name}()", _ADVICE[name])
    for name, place in _ELEMENT.findall(line):
        if name and unquoted(name) in columns:
            advice = f"{name}.iloc[0] for the first row, since Python counts from 0"
            raise _refusal(f"{name}[{place}]", advice)


class _TightPercents(ast.NodeTransformer):
    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        is_bracketed = node.left.col_offset > node.col_offset
        self.generic_visit(node)
        match node.right:
            case ast.BinOp(ast.Constant(mark), ast.Pow(), right) if mark is ...:
                node.right = right
                outer = None if is_bracketed else node.left
                if isinstance(outer, ast.BinOp) and isinstance(outer.op, ast.Mult | ast.Div):
                    node.left, outer.right = outer.right, node
                    return outer
        return node


def with_tight_percents(tree: ast.expr) -> ast.expr:
    """R's %% and %/% bind more tightly than * and /, unlike Python's % and //."""
    is_marked = any(getattr(each, "value", None) is ... for each in ast.walk(tree))
    return _TightPercents().visit(tree) if is_marked else tree


def _without_constants(text: str, found: list[bool], is_added: bool = True) -> str:
    """Terms without any 0 or 1 in their sums. `found` gains whether each keeps the intercept."""
    kept = []
    for sign, piece in summands(text):
        if piece in ("0", "1"):
            found.append(((sign == "+") == is_added) == (piece == "1"))
            continue
        rebuilt, signs = "", [c for _, c in outermost(piece) if c in "*:/^"]
        for part, joiner in zip(split(piece, "*:/^"), [*signs, ""], strict=True):
            name, inside = as_call(part) or ("no call", "")
            if not name:
                part = f"({_without_constants(inside, found, (sign == '+') == is_added) or 1})"
            rebuilt += part + joiner
        kept += [sign, rebuilt] * (rebuilt != "(1)")
    return " ".join(kept).removeprefix("+ ")


def _nested_in(text: str) -> str:
    """In R, `b %in% a` is `b:a` alone."""
    pattern = rf"{QUOTED}|%in%\s*(\((?:[^()]|\([^()]*\))*\))?"

    def colon(found: re.Match[str]) -> str:
        calls = re.findall(r"[\w.]\s*\(|[()]", re.sub(QUOTED, "", text[: found.start()]))
        inside: list[str] = []
        for each in calls:
            inside = inside[:-1] if each == ")" else [*inside, each]
        if found[0][0] != "%" or set(inside) - {"("}:
            return found[0]
        if found[1]:
            raise _refusal(found[0], "the interaction of all its factors, such as c:a:b")
        return ":"

    return re.sub(pattern, colon, text) if "%in%" in text else text


def as_in_r(fixed: str) -> str:
    """A 0 or a 1 inside brackets speaks of the intercept, and takes part in no interaction."""
    fixed, found = _nested_in(fixed), list[bool]()
    rest = _without_constants(fixed, found)
    if len(found) == sum(piece in ("0", "1") for _, piece in summands(fixed)):
        return fixed
    return f"1 + {rest or 1}" + " - 1" * (not found[-1])


def bracketed(right: str) -> str:
    """A right-hand side that is one random term may lack its brackets."""
    return f"({right})" if split(right, "|")[1:] and not split(right, "+-")[1:] else right


def without_zero(code: str, has_bar: bool) -> str:
    """glmmTMB writes the times of a structure as 0 + t, or before a bar as t - 1."""
    zeros = [("+", "0"), *[("-", "1")] * has_bar]
    parts = [each for each in summands(code) if each not in zeros]
    return parts[0][1] if len(parts) == 1 and parts[0][0] == "+" else code


def groupings(text: str, columns: Collection[Hashable]) -> list[tuple[str, ...]]:
    """The factors of each term after a bar: `a/b` is `a` and `a:b`, and `a * b` has `b` too."""
    signs = "".join(c if c in "+*/:%" else " " for _, c in outermost(text))
    if text in columns or re.search(r"//|\*\*|%", signs):
        return [(text,)]
    if (call := as_call(text)) and not call[0]:
        return groupings(call[1].strip(), columns)
    level = next((each for each in ("+", "*/", ":") if set(each) & set(signs)), "")
    if not level:
        return [(text,)]
    found, *others = (groupings(each, columns) for each in split(text, level))
    if len(others) >= MAX_DEPTH:
        raise ValueError(f"A random term nests its factors more than {MAX_DEPTH} deep.")
    for sign, more in zip((c for c in signs if c in level), others, strict=True):
        outer = {"+": [], "/": [sum(found, ())]}.get(sign, found)
        products = [tuple(dict.fromkeys(a + b)) for b in more for a in outer]
        found = [*dict.fromkeys([*found * (sign != ":"), *more * (sign in "+*"), *products])]
        if len(found) > _MOST_GROUPINGS:
            raise ValueError(f"{text!r:.100} has more than {_MOST_GROUPINGS} groupings.")
    return found


def factors_in(codes: Iterable[str], columns: Collection[Hashable]) -> tuple[str, ...]:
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


def without_dot(line: str, response: str, columns: Collection[Hashable]) -> str:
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
