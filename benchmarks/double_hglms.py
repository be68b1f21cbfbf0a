"""Double HGLMs beside their peers, and second order beside first. Run it on an idle machine.

Usage: python double_hglms.py [workload ...]. It needs R with conda-forge's r-glmmtmb and r-mgcv,
and reads the motorcycle data as corpus.py does.
"""

import sys
import tempfile
from pathlib import Path

import workloads
from timing import DEFAULTS, fit_in_fresh_process, peer_worker

GLMMTMB = "glmmtmb_dispersion.R"
# The workload, its size and its peer's script. Without one, the peer is hlik's joint Laplace step.
ROWS = [
    ("crossed_dhglm", 10_000, GLMMTMB),
    ("nested_dhglm", 6000, GLMMTMB),
    ("location_scale", 9000, GLMMTMB),
    ("wide_dhglm", 10_000, GLMMTMB),
    ("mcycle", 133, "gaulss.R"),
    ("animal_dhglm", 20_000, None),
]
SECOND_ORDER = ["nested_dhglm", "location_scale", "wide_dhglm"]


def compare(workload, size, script):
    arguments = getattr(workloads, workload)(size)
    with tempfile.TemporaryDirectory() as folder:
        own = fit_in_fresh_process(workload, size, cache=folder, repeats=True)
        chosen = fit_in_fresh_process(workload, size, folder, True, **DEFAULTS) if script else None
        if script is None:
            peer = fit_in_fresh_process(workload, size, folder, True, method="laplace")
        else:
            arguments["data"].to_csv(path := Path(folder) / "data.csv", index=False)
            peer = peer_worker("Rscript", script, path, arguments["model"])
        second = ""
        if workload in SECOND_ORDER:
            run = fit_in_fresh_process(workload, size, folder, True, method="HL(2,2)")
            second = f"{run['again'] / own['again']:.1f}"
    default = chosen and f"{chosen['method']}: {peer['again'] / chosen['again']:.2g}"
    print(
        f"| {workload} | {own['again']:.1f}, {own['seconds']:.1f} | {own['megabytes']:.0f} | "
        f"{peer['again']:.2g} | {peer['again'] / own['again']:.2g} | {second} | {default or ''} |",
        flush=True,
    )


print("| workload | s: again, cold | MB | peer, s | times as fast | HL(2,2) / HL(1,1) | default |")
for row in ROWS:
    if not sys.argv[1:] or row[0] in sys.argv[1:]:
        compare(*row)
