"""Write docs/reference.md from the signatures and docstrings of the public names."""

import inspect
import re
from pathlib import Path

import hlik
from hlik.families.density import Density, Family
from hlik.interface.pure import Criterion
from hlik.interface.testing import MultipleTest
from hlik.results.diagnostics.approximation import ApproximationCheck
from hlik.selection.result import Selection
from hlik.structures.site import Site

PAGE = Path(__file__).parent.parent / "docs" / "reference.md"
_INTRODUCTION = """# Reference

Only what this page lists is public, and it stays in every later release. Any other module or
attribute is private, with or without an underscore. `tools/make_reference.py` writes the page.
"""
_FIT = [name for name in dir(hlik.Fit) if not name.startswith("_")]
# For each class: a heading, the name of an instance, and its public methods.
WARNINGS = ("ConvergenceWarning", "ApproximationWarning")
CLASSES = {
    hlik.Fit: ("A fit", "fit", _FIT),
    Selection: ("A selection", "selection", ["coef", "predict", "plot"]),
    MultipleTest: ("A multiple test", "", []),
    ApproximationCheck: ("A check of the approximation", "", []),
    Criterion: ("A criterion", "", []),
    Density: ("A family or an effect", "density", ["define"]),
    Family: ("A family", "family", ["logcdf", "logsf"]),
    Site: ("A structure's site", "site", [name for name in dir(Site) if not name.startswith("_")]),
}


def signature(function):
    bare = [
        each.replace(annotation=each.empty)
        for each in inspect.signature(function).parameters.values()
        if each.name != "self"
    ]
    return str(inspect.Signature(bare)).replace("'", '"')


def callables():
    """Every public function, class and method, by section and by the name that calls it."""
    top = {f"hlik.{name}": getattr(hlik, name) for name in hlik.__all__}
    for name in ("families", "Fit", *WARNINGS):
        del top[f"hlik.{name}"]
    top["hlik.Term.whole"] = hlik.Term.whole
    makers = ("quasi", "tweedie", "zero_inflated", "hurdle", "truncated", "censored")
    top |= {f"hlik.families.{name}": getattr(hlik.families, name) for name in makers}
    return {None: top} | {
        kind: {f"{instance}.{name}": getattr(kind, name) for name in names}
        for kind, (_, instance, names) in CLASSES.items()
    }


def described(thing):
    """Its docstring, with the lines that describe arguments as a list."""
    text = re.sub(
        r"(?m)^([a-z_]\w*(?:\(.*?\))?(?:, \w+(?:\(.*?\))?)*): ", r"- `\1`: ", inspect.getdoc(thing)
    )
    return re.sub(r"(?m)^(- `.*\n(?:    .*\n)*)(?=[A-Z])", r"\1\n", text)


def page():
    parts = [_INTRODUCTION]
    for kind, functions in callables().items():
        parts.append(
            f"## {CLASSES[kind][0]}\n\n{described(kind)}\n"
            if kind
            else "## Functions and classes\n"
        )
        for name, each in functions.items():
            parts.append(f"### `{name}`\n\n`{name}{signature(each)}`\n\n{described(each)}\n")
    names = ", ".join(f"`{name}`" for name in hlik.families.__all__)
    parts.append(f"## `hlik.families`\n\n{described(hlik.families)}\n\n{names}\n")
    parts += [f"## `hlik.{name}`\n\n{described(getattr(hlik, name))}\n" for name in WARNINGS]
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
