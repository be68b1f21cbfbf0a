"""Lee & Nelder's Tables 2 and 3 beside hlik's HL(0,1), as Markdown."""

import hlik

CRACK = "y ~ crack0 + inverse_gamma(1 | specimen); phi ~ "
SEIZURES = "y ~ B * T + A + I(V / 10) + gamma(1 | patient)"
# For each column: the family, the equations, the printed estimates in hlik's order, the deviance.
TABLES = {
    "crack_growth": {
        "HGLM": ("gamma", CRACK + "1", [-5.63, 2.38, -3.32, -3.40], -1509.3),
        "HGLMSD": ("gamma", CRACK + "cycle", [-5.66, 2.41, -2.72, -10.58, -3.42], -1522.0),
        "DHGLM": (
            "gamma",
            CRACK + "cycle + inverse_gamma(1 | specimen)",
            [-5.62, 2.38, -4.08, -10.38, -3.38, -1.45],
            -1536.9,
        ),
    },
    "epilepsy": {
        "HGLM": ("poisson", SEIZURES, [-1.38, 0.88, -0.89, 0.52, -0.29, 0.34, -1.47], 1346.2),
        "HGLMQ": (
            "quasipoisson",
            SEIZURES,
            [-1.66, 0.91, -0.92, 0.58, -0.29, 0.36, 0.83, -1.82],
            1263.6,
        ),
        "HGLMSD": (
            "quasipoisson",
            SEIZURES + "; phi ~ B",
            [-1.37, 0.88, -0.91, 0.51, -0.28, 0.36, -0.05, 0.48, -1.80],
            1255.4,
        ),
        "DHGLM": (
            "quasipoisson",
            SEIZURES + "; phi ~ B + inverse_gamma(1 | patient)",
            [-1.43, 0.91, -0.77, 0.50, -0.28, 0.31, -0.62, 0.37, -2.12, -0.34],
            1141.9,
        ),
    },
}

for name, columns in TABLES.items():
    rows = {}
    for column, (family, equations, printed, deviance) in reversed(columns.items()):
        fit = hlik.fit(equations, hlik.dataset(name), family=family, method="HL(0,1)")
        for row, value in zip(fit.tidy().itertuples(), printed, strict=True):
            mark = "**" * (abs(row.estimate - value) > row.std_error / 2)
            label = f"`{row.component}` {row.term}".replace("|", "\\|")
            rows.setdefault(label, {})[column] = f"{mark}{value:.2f} / {row.estimate:.2f}{mark}"
        own = -2 * fit.loglik("restricted")
        mark = "**" * (abs(own - deviance) > 1)
        rows.setdefault("deviance", {})[column] = f"{mark}{deviance:.1f} / {own:.1f}{mark}"
    print("\n| printed / hlik |", " | ".join(columns), "|\n" + "|---" * (1 + len(columns)) + "|")
    for label, cells in rows.items():
        print(f"| {label} |", " | ".join(cells.get(column, "") for column in columns), "|")
