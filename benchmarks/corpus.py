"""Models from the peers' help pages, each beside its own peer: python corpus.py [name ...].

It reads the folder `corpus` beside HLIK_REFERENCE_DATA, and needs R with conda-forge's r-lme4,
r-lmertest, r-glmmtmb, r-mgcv, r-metafor and r-jsonlite. Times are of a repeated fit.
"""

import json
import statistics
import sys
import tempfile
import warnings
from pathlib import Path

import workloads
from timing import FIRST_ORDER, peer_worker, timed

import hlik

# The first call only evaluates its model. The others are workloads of against_peers.py too.
ELSEWHERE = ("kb07_8x8", "mrk17_6x5")


def by_peer(case, data):
    factors = {
        name: {"levels": list(map(str, each.cat.categories)), "ordered": bool(each.cat.ordered)}
        for name, each in data.select_dtypes("category").items()
    }
    with tempfile.TemporaryDirectory() as folder:
        table, levels = Path(folder) / "data.csv", Path(folder) / "factors.json"
        data.to_csv(table, index=False)
        levels.write_text(json.dumps(factors))
        return peer_worker("Rscript", "corpus.R", table, levels, case["r_call"])


def compare(name):
    case, arguments = workloads.corpus()[name], workloads.from_corpus(name)
    own = timed(lambda: hlik.fit(**FIRST_ORDER | arguments).tidy())[1]["again"]
    peer = by_peer(case, arguments["data"])
    print(
        f"{name:26}{own:8.3f} s, the peer {peer['again']:7.3f} s, at {peer['loglik']:.6f}",
        flush=True,
    )
    return own / peer["again"]


warnings.simplefilter("ignore")
ratios = [compare(name) for name in sys.argv[1:] or workloads.corpus() if name not in ELSEWHERE]
print(
    f"hlik takes a median of {statistics.median(ratios):.2f} times the peer's time, and less than "
    f"the peer in {sum(each < 1 for each in ratios)} of {len(ratios)} models."
)
