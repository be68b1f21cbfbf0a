"""Small published tables. `python tools/make_datasets.py` rebuilds them."""

from importlib import resources

import pandas as pd

from hlik.errors import unknown_name

_CREDITS = {
    "crack_growth": (
        "Hudak, Saxena, Bucci & Malcolm (1978), listed by Lu & Meeker (1993). From the R package "
        "nlme (Fatigue): increments of the relative length times 0.9 inch, to two decimals."
    ),
    "diabetes": (
        "Efron, Hastie, Johnstone & Tibshirani (2004). From scikit-learn (load_diabetes), in the "
        "original units."
    ),
    "epilepsy": (
        "Leppik et al. (1985), listed by Thall & Vail (1990). From the R package MASS (epil), "
        "except that patient 8's third count is 23, as in the h-likelihood literature, not 21."
    ),
    "orthodont": "Potthoff & Roy (1964). From the R package nlme (Orthodont).",
    "theophylline": (
        "R. Upton's study, reported by Boeckmann, Sheiner & Beal (1994). From R's datasets "
        "package (Theoph)."
    ),
}


def dataset(name: str) -> pd.DataFrame:
    """A published table that ships with hlik. Its `attrs["credit"]` gives the source.

    - `"crack_growth"`: increments `y` of a crack of length `crack0`, by `cycle` and `specimen`.
    - `"diabetes"`: progression `y` by `age`, `sex`, `bmi`, `bp` and six serum values `s1` to `s6`.
    - `"epilepsy"`: seizure counts `y` by drug `T`, log baseline `B`, log age `A`, visit `V`.
    - `"orthodont"`: jaw `distance` by `age`, `Subject` and `Sex`.
    - `"theophylline"`: serum `conc` by `time`, `dose`, `weight` and `subject`.
    """
    if name not in _CREDITS:
        raise unknown_name("data set", name, _CREDITS)
    with (resources.files(__name__) / f"{name}.csv").open() as file:
        table = pd.read_csv(file)
    table.attrs["credit"] = _CREDITS[name]
    return table
