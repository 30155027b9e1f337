"""The simulated table that every timing uses."""

import numpy as np
import pandas as pd


def make_table(rows, columns=10, shape="plain"):
    """One covariate, 30% censored, and `columns` - 1 normal ones; a third of outcomes censored."""
    rng = np.random.default_rng(rows)
    x = rng.normal(size=(columns - 1, rows))
    w, limit = rng.uniform(0, 2, rows), rng.uniform(0, 10 / 3, rows)
    beta = np.linspace(-0.5, 0.5, columns - 1) * 3 / np.sqrt(columns - 1)
    time = rng.exponential(np.exp(-0.7 * (w - 1) - beta @ x))
    end = rng.uniform(0, 4, rows)
    table = {"time": np.minimum(time, end) + 0.001, "event": (time <= end).astype(int)}
    table |= {"z": np.minimum(w, limit), "seen": (w <= limit).astype(int)}
    table |= {f"x{k}": column for k, column in enumerate(x, 1)}
    if shape in ("ties", "efron"):
        steps = 10 if shape == "ties" else 365
        table["time"] = np.ceil(table["time"] * steps) / steps
    if shape == "strata":
        table["site"] = rng.integers(1000, size=rows)
    if shape == "counting":
        table["start"] = table["time"] * rng.uniform(0, 0.9, rows) * (rng.random(rows) < 0.7)
        table["patient"] = np.arange(rows)
    return pd.DataFrame(table)


def formula(table, censored):
    """With cens() for ccox, and with the recorded value for the plain fitters."""
    terms = ["cens(z, seen)" if censored else "z", *table.filter(regex=r"^x\d").columns]
    terms += ["strata(site)"] * ("site" in table)
    return f"Surv({'start, ' * ('start' in table)}time, event) ~ {' + '.join(terms)}"
