"""Refit the stored models, and print those that differ from stored_fits.json.

    PYTHONPATH=benchmarks python tests/stored_fits.py 'double/*' random/3000..3050

The stored figures are hlik's own, so they show that a result has changed and not that it is right.
The models `corpus/*` need HLIK_REFERENCE_DATA. `--write` stores the new figures.

Each difference has a unit, in which it must stay under 1e-6:

- An estimate has its standard error.
- A standard error has itself. That of a variance or another parameter of the effects has its
  square if that is more, since it is known only as well as the link-scale estimate that it follows.
- Degrees of freedom are compared by their reciprocals, so infinity is a value like any other.
- A log-likelihood has 1, or a 10,000th of itself if that is more.

A coefficient that is held, on a boundary or undetermined has no standard error, and must have none
again. Its value depends on where the search stopped, so only the likelihoods speak for it. Of a fit
that did not converge, only that is stored. ROUGH and ON_A_RIDGE list the exceptions.
"""

import argparse
import json
import time
import warnings
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np
from stored_models import MODELS

import hlik

FILE = Path(__file__).with_suffix(".json")
STORED = json.loads(FILE.read_text()) if FILE.exists() else {}
TOLERANCE = 1e-6
LIKELIHOODS = ("marginal", "restricted")
# With its rows in another order, each of these moves by a tenth of this figure or nearly that.
ROUGH = {
    "ep/slopes": 5e-4,
    "second_order/double": 2e-5,
    "second_order/hl02_double": 5e-5,
    "random/3074": 1e-3,
    "random/3130": 1e-4,
    "random/3247": 2e-5,
    "random_auto/3319": 5e-6,
}
# These end on the way to a boundary along which the errors change, by 1% to 70% in another order of
# the rows. Only the likelihood that they maximise is compared, to 1e-5.
ON_A_RIDGE = ["random/3116", "corpus/sleep_toep", "corpus/sleep_tweedie", "corpus/wheat2_spherical"]


def _rounded(value, digits):
    return float(f"{value:.{digits}g}")


def record(fit):
    """Each coefficient has its estimate, standard error and 1 / df, or None."""
    if not fit.converged:
        return {"converged": False}
    coefficients = {}
    for row in fit.tidy().itertuples():
        figures = [_rounded(row.estimate, 12), _rounded(row.std_error, 9), round(1 / row.df, 9)]
        has_error = np.isfinite(row.std_error)
        coefficients.setdefault(row.component, {})[str(row.term)] = figures if has_error else None
    found = {"converged": True, "method": fit.method, "reml": bool(fit.reml)}
    logliks = {kind: round(float(fit.loglik(kind)), 9) for kind in LIKELIHOODS}
    return found | logliks | {"coefficients": coefficients}


def refitted(name, **options):
    arguments = MODELS[name]() | options
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hlik.ApproximationWarning)
        warnings.simplefilter("ignore", hlik.ConvergenceWarning)
        return record(hlik.fit(**arguments))


def _distance(new, old, unit=1.0):
    if np.isnan(new) or np.isnan(old):
        return 0.0 if np.isnan(new) and np.isnan(old) else np.inf
    return abs(new - old) / unit


def _by_name(found):
    return {
        (component, term): figures
        for component, terms in found["coefficients"].items()
        for term, figures in terms.items()
    }


def differences(found, stored):
    """For each sort of figure, the largest difference in its unit, and where that is."""
    for key in ("converged", "method", "reml"):
        if found.get(key) != stored.get(key):
            return {key: (np.inf, f"{found.get(key)}, was {stored.get(key)}")}
    if not stored["converged"]:
        return {}
    new, old = _by_name(found), _by_name(stored)
    if new.keys() != old.keys():
        return {"names": (np.inf, str(sorted(new.keys() ^ old.keys())))}
    listed = []
    for kind in LIKELIHOODS:
        size = _distance(found[kind], stored[kind], max(1, abs(stored[kind]) / 1e4))
        listed.append((size, kind, f"{found[kind] - stored[kind]:+.2g}"))
    for (component, term), before in old.items():
        now, place = new[component, term], f"{component}[{term}]"
        if now is None or before is None:
            if now is not before:
                listed.append((np.inf, "has_error", f"{place}: {now}, was {before}"))
            continue
        error = before[1]
        unit = error * max(1, error) if "(" in component else error
        listed.append((_distance(now[0], before[0], error), "estimate", place))
        listed.append((_distance(now[1], error, unit), "error", place))
        listed.append((_distance(now[2], before[2]), "df", place))
    return {sort: (size, place) for size, sort, place in sorted(listed)}


def report(name, found, tolerance=TOLERANCE):
    """The differences that pass the tolerance, in words. Empty if there are none."""
    stored, tolerance = STORED[name], max(tolerance, ROUGH.get(name, 0))
    if name in ON_A_RIDGE and found["converged"]:
        kind, tolerance = LIKELIHOODS[stored["reml"]], max(tolerance, 1e-5)
        found = stored | {key: found[key] for key in ("method", "reml", kind)}
    return "; ".join(
        f"{sort} {size:.1e} ({place})"
        for sort, (size, place) in differences(found, stored).items()
        if size > tolerance
    )


def chosen(patterns):
    """The names that match a shell pattern, or lie in a range such as random/3000..3050."""

    def matches(name, pattern):
        first, _, end = pattern.partition("..")
        if end:
            return first <= name < f"{first.rpartition('/')[0]}/{end}"
        return fnmatchcase(name, pattern)

    return [name for name in MODELS if any(matches(name, each) for each in patterns)]


def _write(path, by_name):
    lines = (f'"{name}":{json.dumps(by_name[name], separators=",:")}' for name in sorted(by_name))
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("patterns", nargs="*", default=["*"])
    parser.add_argument("--backend", default="auto")
    parser.add_argument("--tolerance", type=float, default=TOLERANCE)
    parser.add_argument("--seconds", type=Path, help="a file of earlier CPU times, to compare with")
    parser.add_argument("--each", action="store_true", help="print the fits that agree too")
    parser.add_argument("--write", action="store_true", help="store these fits and their times")
    options = parser.parse_args()
    has_times = options.seconds and options.seconds.exists()
    earlier, seconds = json.loads(options.seconds.read_text()) if has_times else {}, {}
    names, differing = chosen(options.patterns), 0
    for name in names:
        began, found = time.process_time(), None
        try:
            found = refitted(name, backend=options.backend)
            words = report(name, found, options.tolerance) if name in STORED else "new"
        except Exception as error:
            words = repr(error)[:300]
        seconds[name] = round(time.process_time() - began, 3)
        differing += bool(words)
        if words or options.each:
            was = f" (was {earlier[name]:.2f})" if name in earlier else ""
            print(f"{name} {seconds[name]:.2f} s{was} {words}", flush=True)
        if options.write and found:
            STORED[name] = found
            _write(FILE, STORED)
            if options.seconds:
                _write(options.seconds, earlier | seconds)
    was = f" (was {sum(earlier.get(name, 0) for name in names):.1f})" if earlier else ""
    print(f"{differing} of {len(names)} fits differ, in {sum(seconds.values()):.1f} s{was}.")
    return 1 if not names or (differing and not options.write) else 0


if __name__ == "__main__":
    raise SystemExit(main())
