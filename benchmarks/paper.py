"""The tables and figures of Lin, Halabi and Choi:  python benchmarks/paper.py [REPS] [FOLDER]

Tables are printed beside the published values, and figures go to docs/figures.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from tabulate import tabulate

from ccox import (
    Scenario,
    load_colon,
    load_rotterdam,
    power_study,
    resampling_study,
    scenarios,
    simulation_study,
)

REPS = int(sys.argv[1]) if len(sys.argv) > 1 else 2000
FOLDER = (
    Path(sys.argv[2]) if len(sys.argv) > 2 else Path(__file__).parent.parent / "docs" / "figures"
)
RUN = {"reps": REPS, "seed": 1, "n_jobs": -1}
TERM, PFS = "cens(z, observed)", "cens(pfs, pfs_event)"
ESTIMATORS = ["full-data", "weighted", "conditional-mean", "complete-case"]
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7"]
SETTINGS = {"(1, 0.8)": (1, 0.8), "(1/2, 2.2)": (0.5, 2.2), "(1/4, 22)": (0.25, 22)}

#: The published mean, empirical SE, MSE and coverage, in the order of ESTIMATORS.
TABLE_1 = {
    200: [
        (0.712, 0.176, 0.031, 0.941),
        (0.707, 0.204, 0.042, 0.944),
        (0.697, 0.196, 0.038, 0.955),
        (0.725, 0.255, 0.066, 0.948),
    ],
    500: [
        (0.698, 0.107, 0.012, 0.956),
        (0.680, 0.122, 0.015, 0.956),
        (0.684, 0.120, 0.015, 0.956),
        (0.701, 0.153, 0.023, 0.953),
    ],
}
FULL = (-1.004, 0.168, 0.028, 0.958)
TABLE_2 = {
    "(1, 0.8)": [
        FULL,
        (-1.102, 0.238, 0.067, 0.925),
        (-1.030, 0.203, 0.042, 0.949),
        (-1.010, 0.303, 0.092, 0.940),
    ],
    "(1/2, 2.2)": [
        FULL,
        (-1.016, 0.203, 0.042, 0.952),
        (-0.992, 0.193, 0.037, 0.954),
        (-1.005, 0.234, 0.055, 0.946),
    ],
    "(1/4, 22)": [
        FULL,
        (-1.005, 0.199, 0.040, 0.948),
        (-0.989, 0.192, 0.037, 0.945),
        (-1.005, 0.212, 0.045, 0.950),
    ],
}


def table(title, designs, published):
    rows = []
    for label, scenario in designs.items():
        ours = simulation_study(scenario, ESTIMATORS, **RUN).table.xs(TERM, level="term")
        for row, theirs in zip(ours.itertuples(), published[label], strict=True):
            values = (row.mean, row.emp_se, row.mse, row.coverage)
            near = abs(row.mean - theirs[0]) <= 0.03 and abs(row.emp_se / theirs[1] - 1) <= 0.12
            near = near and abs(row.coverage - theirs[3]) <= 0.02
            cells = [f"{a:.3f} ({b:.3f})" for a, b in zip(values, theirs, strict=True)]
            rows.append([label, row.Index, *cells, row.failed, "yes" if near else "**no**"])
    header = ["", "Estimator", "Mean", "Empirical SE", "MSE", "Coverage", "Failed", "Agrees"]
    print(title, tabulate(rows, header, "pipe"), sep="\n\n", end="\n\n", flush=True)


def save(figure, name):
    for ax in figure.axes:
        ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(FOLDER / f"{name}.png", dpi=100)
    plt.close(figure)


def power():
    study = power_study(scenarios.uniform_covariate, [100, 150, 200, 300, 500], ESTIMATORS, **RUN)
    save(study.plot([TERM, "x1", "C(x3)[T.3]"])[0].figure, "power")


def surrogacy():
    bars, (predicts, both) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained", sharey=True)
    boxes, panels = plt.subplots(
        1, 3, figsize=(11, 3), layout="constrained", sharex=True, sharey=True
    )
    for k, (deaths, panel) in enumerate(zip((0.1, 0.15, 0.2), panels, strict=True)):
        scenario = scenarios.pfs_surrogate(300, deaths)
        fits = (
            simulation_study(scenario, ESTIMATORS, **RUN)
            .replicates.set_index(["estimator", "term", "replicate"])
            .sort_index()
        )
        alone = simulation_study(
            Scenario(scenario.sample, "Surv(os, os_event) ~ trt", {}), **RUN
        ).replicates
        for j, name in enumerate(ESTIMATORS):
            significant = fits.loc[name]["pvalue"] < 0.05
            for ax, share in (
                (predicts, significant[PFS]),
                (both, significant[PFS] & ~significant["trt"]),
            ):
                bar = ax.bar(
                    k + 0.21 * (j - 1.5), 100 * share.mean(), 0.19, color=COLOURS[j], label=name
                )
                ax.bar_label(bar, fmt="%.0f", fontsize="x-small")
        effects = [alone["coef"], *(fits.loc[name, "trt"]["coef"] for name in ESTIMATORS)]
        panel.boxplot(
            effects,
            orientation="horizontal",
            whis=(2.5, 97.5),
            showfliers=False,
            medianprops={"color": COLOURS[0]},
            positions=range(5, 0, -1),
        )
        panel.axvline(0, color="grey", linestyle=":")
        panel.set_title(f"{deaths:.0%} of PFS events are deaths")
    boxes.supxlabel("Treatment coefficient (whiskers: middle 95%)", fontsize="medium")
    panels[0].set_yticks(range(5, 0, -1), ["without PFS", *ESTIMATORS])
    for ax, title in (
        (predicts, "PFS is significant"),
        (both, "PFS is significant, and treatment is not"),
    ):
        ax.set_xticks(range(3), ["10%", "15%", "20%"])
        ax.set(title=title, xlabel="PFS events that are deaths", ylim=(0, 108))
    predicts.set_ylabel("Replicates (%)")
    bars.legend(
        predicts.containers[:4], ESTIMATORS, loc="outside lower center", ncols=4, frameon=False
    )
    save(bars, "surrogacy")
    save(boxes, "treatment-effect")


def lorenz():
    figure, ax = plt.subplots(figsize=(5, 4.4), layout="constrained")
    ax.plot([0, 100], [0, 100], color="grey", linestyle=":", label="equal censoring")
    for (label, setting), colour, dash in zip(
        SETTINGS.items(), COLOURS, ("-", "--", "-."), strict=False
    ):
        censored = (
            1
            - scenarios.weibull_covariate(200_000, *setting)
            .sample(np.random.default_rng(1))
            .sort_values("w")["observed"]
        )
        share = 100 * censored.cumsum().to_numpy() / censored.sum()
        ax.plot(
            np.linspace(0, 100, len(share)),
            share,
            color=colour,
            linestyle=dash,
            label=f"Weibull{label}",
        )
        lowest, highest = share.searchsorted([20, 80]) / len(share)
        print(
            f"Weibull{label}: {censored.mean():.0%} censored; a fifth of that in the lowest "
            f"{lowest:.0%}, and in the highest {1 - highest:.0%}"
        )
    ax.set(xlabel="Percentile of the true covariate", ylabel="Cumulative share of censoring (%)")
    ax.legend(frameon=False)
    save(figure, "lorenz")


def p_values():
    rows = []
    for endpoint in ("ttp", "pfs"):
        figure, panels = plt.subplots(2, 3, figsize=(11.5, 6.2), layout="constrained")
        term = f"cens({endpoint}, {endpoint}_event)"
        for (name, data), axes in zip(
            {"Colon": load_colon(), "Rotterdam": load_rotterdam()}.items(), panels, strict=True
        ):
            study = resampling_study(
                f"Surv(os, os_event) ~ {term} + trt", data, "trt", invent="trt" not in data, **RUN
            )
            for ax in study.plot(ax=axes):
                ax.set_title(f"{name}, {ax.get_title()}", fontsize="medium")
            results = study.table.xs(term, level="term")
            medians = [
                ", ".join(f"{p:.1f}" for p in results.loc[e, "median"]) for e in ESTIMATORS[1:]
            ]
            rows.append([f"{name}, {endpoint}", *medians, results["failed"].sum()])
        save(figure, f"p-values-{endpoint}")
    print("", tabulate(rows, ["Median log10 p", *ESTIMATORS[1:], "Failed"], "pipe"), sep="\n")


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for rate in (0.4, 0.3):
        designs = {n: scenarios.uniform_covariate(n, covariate_censoring=rate) for n in TABLE_1}
        table(f"Table 1, with {rate:.0%} of the covariate censored", designs, TABLE_1)
    table(
        "Table 2",
        {label: scenarios.weibull_covariate(500, *s) for label, s in SETTINGS.items()},
        TABLE_2,
    )
    power()
    surrogacy()
    lorenz()
    p_values()
