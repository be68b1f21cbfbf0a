"""The command line's grammar."""

import argparse
from typing import Any, NoReturn

from hlik.version import __version__


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message}. See {self.prog} --help.\n")


def _separator(text: str) -> str:
    character = {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)
    if len(character) != 1:
        raise argparse.ArgumentTypeError("give one character, 'tab' or 'space'")
    return character


def _add_file_options(command: Any) -> None:
    command.add_argument("--format", choices=["text", "json", "csv"], default="text")
    add = command.add_argument_group(
        "reading the table (found from the file by default)"
    ).add_argument
    add("--factor", action="append", default=[], metavar="COLUMN", help="read it as labels")
    add("--encoding", help="such as utf-8 or cp1250")
    add("--separator", type=_separator, help="a character, 'tab' or 'space'")
    add("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ','")
    add("--sheet", help="a workbook's sheet")
    add(
        "--row-names",
        action=argparse.BooleanOptionalAction,
        help="whether the first cells are row names that have no heading",
    )


def _add_fit(command: Any) -> None:
    add = command.add_argument
    add("data", help="a table: delimited text, .xlsx or Parquet, or one compressed; - for stdin")
    add("equations", nargs="+", help='such as "y ~ x + (1 | g)" "phi ~ x"')
    add("--family", default="gaussian", help="default: gaussian")
    add("--link", action="append", default=[], help="the mean's link, or one such as phi=identity")
    add("--method", default="auto", help="such as 'HL(1,1)' or quadrature; default: auto")
    add(
        "--reml",
        action=argparse.BooleanOptionalAction,
        default="auto",
        help="force REML or maximum likelihood; by default REML, unless it would run away",
    )
    add("--frequency-weights", metavar="COLUMN")
    add("--precision-weights", metavar="COLUMN")
    add("--missing", choices=["drop", "raise"], default="drop")
    add(
        "--context",
        action="append",
        default=[],
        metavar="NAME=FILE",
        help="a graph's list of edges",
    )
    add("--save", metavar="FILE", help="write the fit, for hlik predict and hlik.load")
    add("--without-data", action="store_true", help="keep the rows out of the saved fit")
    add("--plot", metavar="FILE", help="write the model-checking panels, as .png, .svg or .pdf")
    _add_file_options(command)


def _add_predict(command: Any) -> None:
    add = command.add_argument
    add("fit", help="a file from hlik fit --save")
    add("data", help="a table of the rows to predict")
    add("--component", help="default: the mean of the response")
    add("--scale", choices=["response", "link", "mean"], default="response")
    add("--effects", choices=["given", "zero", "averaged"], default="given")
    add("--se", action="store_true", help="add standard errors and intervals")
    add("--level", type=float, default=0.95, help="of those intervals; default: 0.95")
    _add_file_options(command)


def parser() -> argparse.ArgumentParser:
    top = _Parser(
        prog="hlik",
        description="H-likelihood inference.",
        epilog="The exit status is 1 for a fit that did not converge, and 2 for bad input.",
    )
    top.add_argument("--version", action="version", version=f"hlik {__version__}")
    commands = top.add_subparsers(required=True, metavar="command", dest="command")
    _add_fit(commands.add_parser("fit", help="fit a model to a table and print it"))
    _add_predict(commands.add_parser("predict", help="predict new rows from a saved fit"))
    commands.add_parser("demo", help="fit the crack-growth DHGLM and print its summary")
    return top
