"""1,000 refits of the epilepsy Poisson model beside lme4's `refit`, and the growth of a DHGLM."""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from timing import fit_in_fresh_process, peer_worker

import hlik

MODEL = "y ~ B * T + A + V + (1 | patient)"


def refits(count=1000, by_peer=100):
    """lme4 refits one at a time, so its time for the first few is scaled up."""
    data, rng = hlik.dataset("epilepsy"), np.random.default_rng(1)
    fit = hlik.fit(MODEL, data, family="poisson", method="laplace", reml=False)
    effects = rng.normal(0, fit.varcorr()["estimate"].item() ** 0.5, (count, 59))
    mean = fit.predict(effects="zero").to_numpy() * np.exp(effects[:, data["patient"] - 1])
    responses = rng.poisson(mean)
    began = time.perf_counter()
    table = fit.refit_many(responses)
    seconds = time.perf_counter() - began
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder) / name for name in ("data.csv", "responses.csv")]
        data.to_csv(paths[0], index=False)
        pd.DataFrame(responses[:by_peer].T).to_csv(paths[1], index=False)
        peer = peer_worker("Rscript", "lme4.R", paths[0], MODEL, paths[1])
    peer["seconds"] *= count / by_peer
    logliks = table.groupby("fit")["loglik"].first()[:by_peer]
    print(
        f"{count:,} refits: hlik {seconds:.1f} s, lme4 {peer['seconds']:.0f} s: "
        f"{peer['seconds'] / seconds:.0f} times faster. {table['converged'].mean():.1%} converged, "
        f"and mean log-likelihoods differ by {abs(logliks.mean() - peer['loglik']):.0e}."
    )


def growth():
    small, large = (fit_in_fresh_process("normal_dhglm", rows) for rows in (200_000, 2_000_000))
    print(
        f"Normal DHGLM, 200,000 and 2,000,000 rows: {small['seconds']:.1f} s and "
        f"{large['seconds']:.0f} s, {large['seconds'] / small['seconds']:.1f} times; "
        f"peak {large['megabytes']:.0f} MB."
    )


if __name__ == "__main__":
    refits()
    growth()
