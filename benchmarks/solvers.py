"""IWLS beside Newton, and the second order beside the first. Run it on an idle machine."""

from timing import fit_in_fresh_process

ROWS = 200_000  # in 20,000 clusters, except the crossed design


def solvers():
    print("| workload | Newton, s | IWLS / Newton |")
    for workload, rows in [
        ("poisson", ROWS),
        ("binary", ROWS),
        ("gamma", ROWS),
        ("crossed_binary", ROWS),
        ("normal_dhglm", ROWS),
    ]:
        runs = [fit_in_fresh_process(workload, rows, solver=s) for s in ("newton", "iwls")]
        assert max(abs(run["loglik"] - runs[0]["loglik"]) for run in runs) < 1e-4
        newton, iwls = (run["seconds"] for run in runs)
        print(f"| {workload}, {rows:,} | {newton:.1f} | {iwls / newton:.2f} |")


def orders():
    print("| workload | HL(1,1), s | HL(2,2) / HL(1,1) |")
    for workload, rows in [
        ("binary", ROWS),
        ("gamma", ROWS),
        ("normal_dhglm", ROWS),
        ("crossed_binary", 5000),
    ]:
        first, second = (
            fit_in_fresh_process(workload, rows, method=method, reml=True)["seconds"]
            for method in ("HL(1,1)", "HL(2,2)")
        )
        print(f"| {workload}, {rows:,} | {first:.1f} | {second / first:.1f} |")


if __name__ == "__main__":
    solvers()
    orders()
