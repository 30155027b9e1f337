"""Every figure in docs/performance.md:  python benchmarks/speed.py [SECTION ...]

Peers are timed if installed:  pip install survival lifelines scikit-survival;  R with survival.
"""

import platform
import subprocess
import sys
import time
import tracemalloc
from dataclasses import replace
from importlib.metadata import version

import numpy as np
from race import Contender, R, enter, installed, race
from tables import formula, make_table
from tabulate import tabulate

from ccox import ccox, load_rotterdam, scenarios, simulation_study

RUST = "survival (Rust)"
#: The most rows at which each is run; the last three would take many minutes beyond them.
LARGEST = {
    "ccox": 1e6,
    "ccox with extras": 1e6,
    RUST: 1e6,
    R: 1e6,
    "lifelines": 1e5,
    "scikit-survival": 1e5,
    "PHReg": 1e4,
}


def show(rows, header):
    print(tabulate(rows, header, "pipe", disable_numparse=True), end="\n\n", flush=True)


def ms(value):
    return f"{value:,.{int(value < 100)}f}"


def medians(functions, rounds):
    """Median seconds for each function, taking turns."""

    def seconds(function):
        started = time.perf_counter()
        function()
        return time.perf_counter() - started

    return np.median([[seconds(function) for function in functions] for _ in range(rounds)], axis=0)


def peers():
    sizes, names = (500, 10_000, 100_000, 1_000_000), list(filter(installed, LARGEST))
    runs = [
        race({name: enter(name, n) for name in names if n <= LARGEST[name]}, 9 if n < 1e5 else 5)
        for n in sizes
    ]
    rows = [
        [name, *(f"{ms(r[name][0])} ({r[name][1]:,.0f})" if name in r else "" for r in runs)]
        for name in names
    ]
    rows += [
        [f"{ours} / {peer}", *(f"{r[ours][0] / r[peer][0]:.2f}" for r in runs)]
        for ours in names[:2]
        for peer in (RUST, R)
        if peer in names
    ]
    show(rows, ["ms (peak MB)", *(f"{n:,} rows" for n in sizes)])


def shapes():
    cases = {
        "Efron ties": (10, "efron"),
        "1,000 strata": (10, "strata"),
        "100 columns": (100, "plain"),
        "Heavy ties": (10, "ties"),
        "Counting process": (10, "counting"),
    }
    rows = []
    for label, case in cases.items():
        run = race(
            {name: enter(name, 100_000, *case) for name in filter(installed, ("ccox", R))}, 5
        )
        ours, theirs = run["ccox"][0], run.get(R, [np.nan])[0]
        rows.append([label, ms(ours), ms(theirs), f"{ours / theirs:.2f}"])
    show(rows, ["100,000 rows", "ccox, ms", "R coxph, ms", "Ratio"])


def allocated(table):
    """Peak megabytes allocated. A small fit reuses freed pages, which resident memory misses."""
    ccox(formula(table, True), table[:500])
    tracemalloc.start()
    ccox(formula(table, True), table)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def scaling():
    run, rows = race({n: enter("ccox", n) for n in (10_000, 100_000, 1_000_000, 10_000_000)}, 7), []
    run = {n: (elapsed, allocated(make_table(n))) for n, (elapsed, _) in run.items()}
    for n, (elapsed, peak) in run.items():
        growth = [
            f"{now / before:.1f}" for now, before in zip(run[n], run.get(n // 10, ()), strict=False)
        ] or ["", ""]
        rows.append(
            [
                f"{n:,}",
                ms(elapsed),
                growth[0],
                f"{peak:,.0f}",
                growth[1],
                f"{peak * 1e6 / (80 * n):.1f}",
            ]
        )
    show(rows, ["Rows", "ms", "Growth", "Peak MB", "Growth", "Peak / design matrix"])


def rowwise():
    run = race(
        {name: enter(name, 20_000, 3) for name in ("ccox", "ccox interaction", "ccox cox curve")}, 1
    )
    show(
        [[name, ms(elapsed), f"{peak:,.0f}"] for name, (elapsed, peak) in run.items()],
        ["20,000 rows", "ms", "Peak MB"],
    )


def joint():
    cohort, text = load_rotterdam(), "Surv(os, os_event) ~ cens(ttp, ttp_event) + hormon + nodes"
    default, full = 1000 * medians(
        [lambda: ccox(text, cohort).bse, lambda: ccox(text, cohort, estimator="joint").bse], 7
    )
    run, table = (
        race({name: enter(name, 100_000) for name in ("ccox", "ccox joint")}, 3),
        make_table(100_000),
    )

    def shift(text, data, cells):
        usual, fine = (
            ccox(text, data, estimator="joint", max_support=limit) for limit in (None, cells)
        )
        return f"{((usual.params - fine.params) / fine.bse).abs().max():.4f}"

    (quick, _), (slow, peak) = run.values()
    rows = [
        ["Rotterdam", ms(full), f"{full / default:.0f}", "", shift(text, cohort, 5000)],
        [
            "100,000 rows",
            ms(slow),
            f"{slow / quick:.0f}",
            f"{peak:,.0f}",
            shift(formula(table, True), table, 600),
        ],
    ]
    show(rows, ["Joint", "ms", "Times the default", "Peak MB", "Largest shift, in SEs"])


def studies():
    scenario = scenarios.uniform_covariate(500)
    table = scenario.sample(np.random.default_rng(1))

    def study(design, reps, n_jobs=None):
        return lambda: simulation_study(
            design, ["weighted"], reps, seed=1, n_jobs=n_jobs, progress=False
        )

    rows = []
    if installed(R):
        r = Contender.in_r(table, "Surv(time, event) ~ z + x1 + x2 + factor(x3)")
        same = replace(scenario, sample=lambda rng: table)
        ours, theirs = medians([study(same, 300), lambda: r.time(300)], 15) / 0.3
        r.stop()
        rows += [
            ["One weighted fit in a study, ms", ms(ours)],
            ["R coxph, ms", ms(theirs)],
            ["Ratio", f"{ours / theirs:.2f}"],
        ]
    one, two = medians([study(scenario, 8000, 1), study(scenario, 8000, 2)], 3)
    show(
        [*rows, ["Two workers' speed over one's, 8,000 replicates", f"{one / two:.2f}"]],
        ["n = 500", ""],
    )


def imports():
    commands = {
        "import statsmodels.base.model, formulaic": [
            "-c",
            "import statsmodels.base.model, formulaic",
        ],
        "from ccox import ccox": ["-c", "from ccox import ccox"],
        "import ccox": ["-c", "import ccox"],
        "ccox --help": ["-m", "ccox", "--help"],
    }
    runs = [
        lambda a=a: subprocess.run([sys.executable, *a], check=True, capture_output=True)
        for a in commands.values()
    ]
    times = 1000 * medians(runs, 11)
    show(
        [
            [f"`{name}`", ms(t), f"{t / times[0]:.2f}"]
            for name, t in zip(commands, times, strict=True)
        ],
        ["New process", "ms", "Ratio"],
    )


if __name__ == "__main__":
    sections = {f.__name__: f for f in (peers, shapes, scaling, rowwise, joint, studies, imports)}
    print(
        f"Python {platform.python_version()},",
        ", ".join(f"{p} {version(p)}" for p in ("numpy", "pandas")),
        end="\n\n",
    )
    for section in sys.argv[1:] or sections:
        sections[section]()
