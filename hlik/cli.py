"""The `hlik` command."""

import argparse
from collections.abc import Sequence

from hlik.datasets import dataset
from hlik.fitting import fit

_CRACK_GROWTH = """
y   ~ crack0 + inverse_gamma(1 | specimen)
phi ~ cycle  + inverse_gamma(1 | specimen)
"""


def _demo(_: argparse.Namespace) -> int:
    result = fit(_CRACK_GROWTH, dataset("crack_growth"), family="gamma")
    print("Crack growth in 21 metal specimens: the double HGLM of Lee & Nelder (2006).\n")
    print(result.summary())
    return 0 if result.converged else 1


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="hlik", description="H-likelihood inference.")
    commands = parser.add_subparsers(required=True, metavar="command")
    demo = commands.add_parser("demo", help="fit the crack-growth DHGLM and print its summary")
    demo.set_defaults(run=_demo)
    options = parser.parse_args(arguments)
    return options.run(options)
