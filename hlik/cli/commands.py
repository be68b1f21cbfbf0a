"""What each command does, and how its errors reach the user."""

import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

import pandas as pd

from hlik.cli import output
from hlik.cli.arguments import parser
from hlik.cli.reading import Dialect, named_in, read_table
from hlik.cli.roles import roles_in
from hlik.datasets import dataset
from hlik.formula.reading import parsed
from hlik.formula.syntax.r_forms import has_dot
from hlik.interface.fit import Fit, load
from hlik.interface.fitting import fit
from hlik.storage.archive import is_saved_fit, replacing

_CRACK_GROWTH = """
y   ~ crack0 + inverse_gamma(1 | specimen)
phi ~ cycle  + inverse_gamma(1 | specimen)
"""
_PICTURES = (".png", ".svg", ".pdf", ".jpg")


def _demo(_: Namespace) -> int:
    result = fit(_CRACK_GROWTH, dataset("crack_growth"), family="gamma")
    print("Crack growth in 21 metal specimens: the double HGLM of Lee & Nelder (2006).\n")
    print(result.summary())
    return 0 if result.converged else 1


def _dialect(options: Namespace) -> Dialect:
    named = (options.encoding, options.separator, options.decimal, options.sheet, options.row_names)
    return Dialect(*named, factors=options.factor)


@contextmanager
def _naming(path: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    except MemoryError:
        raise ValueError(
            f"{path}: The table is too large for this machine's memory. Leave out the columns that "
            "the model does not use, or save it as Parquet."
        ) from None


def _require_free(options: Namespace) -> None:
    """An output may replace an earlier one of its kind, and nothing else."""
    if options.plot is not None and Path(options.plot).suffix.lower() not in _PICTURES:
        raise ValueError(f"--plot needs a file that ends in one of {', '.join(_PICTURES)}.")
    if options.save is not None and Path(options.save).exists() and not is_saved_fit(options.save):
        raise ValueError(f"{options.save!r} exists and is not a saved fit. Choose another name.")
    if options.without_data and options.save is None:
        raise ValueError("--without-data goes with --save.")
    paths = [Path(each).resolve() for each in (options.data, options.save, options.plot) if each]
    if len(set(paths)) < len(paths):
        raise ValueError("The data, --save and --plot must be different files.")
    for path in (each for each in paths[1:] if not each.parent.is_dir()):
        raise ValueError(f"The folder of {path.name!r} does not exist.")


def _edges(entry: str, options: Namespace) -> tuple[str, pd.DataFrame]:
    name, _, path = entry.partition("=")
    if not path:
        raise ValueError(f"--context takes NAME=FILE, not {entry!r}.")

    def as_text(columns: list[str]) -> dict[str, str]:
        return dict.fromkeys(columns, "text")

    with _naming(path):
        return name, read_table(path, lambda _: True, Dialect(options.encoding), as_text)


def _write(result: Fit, options: Namespace) -> None:
    """The picture lands only once the fit is saved, so a failure leaves neither."""
    with ExitStack() as stack:
        if options.plot is not None:
            from matplotlib.figure import Figure

            figure = Figure(figsize=(9, 7), layout="constrained")
            result.plot(ax=figure.subplots(2, 2))
            file = stack.enter_context(replacing(options.plot))
            figure.savefig(file, format=Path(options.plot).suffix[1:].lower(), dpi=150)
        if options.save is not None:
            result.save(options.save, data=not options.without_data)


def _fit(options: Namespace) -> int:
    _require_free(options)
    weights = {key: getattr(options, key) for key in ("frequency_weights", "precision_weights")}
    wanted = named_in(" ".join([*options.equations, *filter(None, weights.values())]))
    wanted = bool if any(map(has_dot, options.equations)) else wanted
    graphs = [each.partition("=")[0] for each in options.context]
    parsed(options.equations, (), {})  # a fault in the equations is not the file's
    with _naming(options.data):
        roles = partial(roles_in, options.equations, graphs)
        data = read_table(options.data, wanted, _dialect(options), roles)
    links = {name: link for name, _, link in (each.rpartition("=") for each in options.link)}
    result = fit(
        options.equations,
        data,
        family=options.family,
        link=links[""] if list(links) == [""] else {k or "mu": e for k, e in links.items()},
        method=options.method,
        reml=options.reml,
        missing=options.missing,
        context=dict(_edges(each, options) for each in options.context),
        **weights,
    )
    report = output.of_fit(result, options.format)
    _write(result, options)
    print(report)
    return 0 if result.converged else 1


def _predict(options: Namespace) -> int:
    result, dialect = load(options.fit), _dialect(options)
    model = result._model
    needed = ((*e.covariates, *e.reader.weight_columns) for e in model.responses("predict"))
    used = dict.fromkeys(name for names in needed for name in names)
    fitted_to = {k: e for each in model.recipe.responses.values() for k, e in each.data.items()}

    def roles(columns: list[str]) -> dict[str, str]:
        known, graphs = [*columns, *fitted_to], model.recipe.scope.context
        every = [roles_in(e.equations, graphs, known) for e in model.recipe.responses.values()]
        return {name: role for each in every for name, role in each.items()}

    with _naming(options.data):
        data = read_table(options.data, used.__contains__, dialect, roles, fitted_to)
    keywords = {key: getattr(options, key) for key in ("scale", "effects", "se", "level")}
    found = result.predict(data, options.component, **keywords)
    found = found if options.se else found.to_frame("estimate")
    shown = data[[name for name in used if name in data and name not in found]]
    print(output.of_table(pd.concat([shown, found], axis=1), options.format))
    return 0


def _tell(message: object) -> None:
    print(f"hlik: {message}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):  # Windows would give a pipe or a file its code page
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(encoding="utf-8", errors="backslashreplace")
    options = parser().parse_args(arguments)
    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = lambda message, *_, **__: _tell(f"warning: {message}")
        try:
            return {"demo": _demo, "fit": _fit, "predict": _predict}[options.command](options)
        except KeyboardInterrupt:
            return 130
        except BrokenPipeError:  # the reader has left, and the last flush must not complain
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 0
        except OSError as error:
            _tell(f"{error.filename}: {error.strerror}." if error.filename else error)
        except (ValueError, TypeError) as error:
            _tell(error)
        except MemoryError as error:
            _tell(f"The memory ran out. {error}".strip())
        except Exception as error:
            _tell(f"unexpected {type(error).__name__}: {error}")
    return 2
