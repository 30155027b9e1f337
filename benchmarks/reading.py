"""read_table against pandas.read_csv, on files of the shapes that people export.

    python benchmarks/reading.py [ROWS]

pandas is told the separator and the decimal mark, and leaves dates as text. Each figure is the
least processor time of five runs, taken in turn.
"""

import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from ccox import read_table


def files(rows):
    """Each file's text, and what pandas must be told to read it."""
    rng = np.random.default_rng(0)
    numbers = pd.DataFrame(rng.normal(size=(rows, 10))).add_prefix("x")
    numbers = numbers.assign(os=rng.exponential(size=rows), died=rng.integers(0, 2, rows))
    entry = pd.Series(pd.Timestamp("2015-01-01") + pd.to_timedelta(rng.integers(0, 999, rows), "D"))
    assay = pd.Series(rng.lognormal(size=rows).round(2))
    export = numbers.round(3).assign(
        id=[f"P-{k:07}" for k in range(rows)],
        arm=rng.choice(["Active drug", "Placebo"], rows),
        entry=entry.dt.strftime("%d/%m/%Y"),
        nodes=pd.Series(rng.poisson(3, rows), dtype="Int64").mask(rng.random(rows) < 0.1),
        crp=assay.astype(str).mask(assay < 0.3, "<0.3"),
    )
    european = {"sep": ";", "decimal": ","}
    return {
        "Numbers in full": (numbers.to_csv(index=False), {}),
        "Three decimals": (numbers.round(3).to_csv(index=False), {}),
        "Decimal commas": (numbers.round(3).to_csv(index=False, **european), european),
        "With text, dates and blanks": (export.to_csv(index=False), {}),
        "The same, quoted, with a title and footnote": (
            "Trial 7\r\n\r\n"
            + export.to_csv(index=False, quoting=1, lineterminator="\r\n", **european)
            + "Source: the trial office\r\n",
            {**european, "skiprows": 2, "nrows": rows},
        ),
    }


def seconds(call):
    start = time.process_time()
    call()
    return time.process_time() - start


def main(rows):
    warnings.simplefilter("ignore")
    print(f"| {rows:,} rows | pandas, s | read_table, s | Ratio |\n|---|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "trial.csv"
        for name, (text, options) in files(rows).items():
            path.write_bytes(text.encode())
            calls = partial(pd.read_csv, path, **options), partial(read_table, path)
            theirs, ours = np.min([list(map(seconds, calls)) for _ in range(5)], axis=0)
            print(f"| {name} | {theirs:.3f} | {ours:.3f} | {ours / theirs:.1f} |")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 100_000)
