"""The reading and the four panels of `diagnose()`."""

from typing import Any

import numpy as np

from ccox.errors import count
from ccox.inference.diagnosis import Diagnosis
from ccox.report.document import Block, Cell, Prose, Table, coefficient, fixed
from ccox.report.fits import notes_block
from ccox.report.style import GREY, MARKERS, colour, literal, panels, series
from ccox.report.summary import Report

#: Fewer effective observed values than this is thin support for a censored row.
THIN = 5


def diagnosis_reading(diagnosis: Diagnosis) -> Report:
    """A few plain sentences, and the estimate under each tail."""
    counts, total = diagnosis.effective["count"], len(diagnosis.values)
    side = "below" if diagnosis.kind == "left" else "above"
    sentences = [f"{len(counts):,} of {total:,} values ({len(counts) / total:.0%}) are censored."]
    if len(counts):
        sentences.append(
            f"The median censored row rests on {counts.median():.1f} observed values, in effect; "
            f"{count(int(counts.between(1e-9, THIN, inclusive='left').sum()), 'row')} on fewer "
            f"than {THIN}, and {int((counts == 0).sum()):,} on none."
        )
    sentences.append(
        f"The curve leaves {diagnosis.unplaced:.1%} of its mass {side} every observed value, "
        "where the data cannot say how it is spread."
        if diagnosis.unplaced
        else "The curve places all of its mass."
    )
    good = diagnosis.tails[diagnosis.tails["error"] == ""]
    by_term = good.groupby(level="term", sort=False)
    shift = ((by_term["coef"].max() - by_term["coef"].min()) / by_term["se"].min()).max()
    if good.index.get_level_values("tail").nunique() > 1:
        verdict = "so it matters: report more than one" if shift > 0.5 else "which is little"
        sentences.append(
            f"The choice of tail moves the estimate by {shift:.1f} standard errors, {verdict}."
        )
    rows: list[list[Cell]] = [
        [f"{tail}: {term}", coefficient(row["coef"]), coefficient(row["se"]), fixed(row["rows"], 0)]
        for (tail, term), row in good.iterrows()
    ]
    failures = diagnosis.tails.loc[diagnosis.tails["error"] != "", "error"].droplevel("term")
    blocks: list[Block] = [
        Prose("", [" ".join(sentences)]),
        Table(rows, [f"Tail ({diagnosis.estimator} estimator)", "coef", "se", "rows"]),
        notes_block([f"{tail}: {error}" for tail, error in failures.to_dict().items()]),
    ]
    return Report(f"Diagnosis of {diagnosis.covariate}", blocks)


def diagnosis_plot(diagnosis: Diagnosis, ax: Any) -> Any:
    axes = panels(ax, 4, (4.6, 3.3), columns=2)
    for draw, panel in zip((_histogram, _curve, _support, _tails), axes, strict=True):
        panel.set_xlabel(literal(diagnosis.covariate))
        panel.set_title(draw(diagnosis, panel), fontsize="medium", loc="left")
    return axes[0].figure


def _histogram(diagnosis: Diagnosis, ax: Any) -> str:
    values, censored = diagnosis.values["value"], diagnosis.values["censored"]
    edges = np.histogram_bin_edges(values, min(30, 5 + len(values) // 10))
    seen = "observed" if diagnosis.kind != "interval" else "observed, or middle of interval"
    ax.hist(values[~censored], edges, color=colour(0), label=seen)
    ax.hist(
        values[censored],
        edges,
        histtype="step",
        hatch="////",
        color=colour(1),
        label="censored here",
    )
    ax.set_ylabel("Subjects")
    ax.legend(frameon=False, fontsize="small")
    return "Observed and censored values"


def _curve(diagnosis: Diagnosis, ax: Any) -> str:
    for k, (level, curve) in enumerate(diagnosis.curves.groupby("level", sort=False)):
        ax.step(
            curve["value"], curve["beyond"], where="post", label=literal(level) or None, **series(k)
        )
    ax.axhspan(
        0,
        diagnosis.unplaced,
        color=GREY,
        alpha=0.15,
        linewidth=0,
        label=f"unplaced: {diagnosis.unplaced:.0%}",
    )
    ax.set(
        ylim=(0, 1.02),
        ylabel=f"Share {'below' if diagnosis.kind == 'left' else 'above'} this value",
    )
    ax.legend(frameon=False, fontsize="small")
    return "The covariate's curve"


def _support(diagnosis: Diagnosis, ax: Any) -> str:
    rows = diagnosis.effective
    ax.scatter(
        rows["value"], rows["count"], s=9, color=colour(0), alpha=0.5, linewidths=0, rasterized=True
    )
    ax.axhline(THIN, color=GREY, linewidth=0.8, linestyle=":")
    top = 1.5 * np.max(rows["count"].to_numpy(), initial=10)
    ticks = [tick for tick in (0, 1, THIN, 20, 100, 1000, 10_000, 100_000) if tick < top]
    ax.set_yscale("symlog", linthresh=1, linscale=0.4)
    ax.set_yticks(ticks, [f"{tick:,}" for tick in ticks])
    ax.set(ylim=(-0.3, top), ylabel="Effective observed values")
    return "What stands behind each censored row"


def _tails(diagnosis: Diagnosis, ax: Any) -> str:
    terms = diagnosis.tails.index.unique("term")
    for k, term in enumerate(terms):
        rows = diagnosis.tails.xs(term, level="term")
        y = np.arange(len(rows)) + 0.5 * ((k + 0.5) / len(terms) - 0.5)
        marker = MARKERS[k % len(MARKERS)]
        ax.errorbar(
            rows["coef"],
            y,
            xerr=1.96 * rows["se"],
            fmt=marker,
            color=colour(k),
            label=literal(term),
        )
    names = [tail + ("\n(no estimate)" if error else "") for tail, error in rows["error"].items()]
    ax.set_yticks(range(len(rows)), names)
    ax.set(ylim=(len(rows) - 0.5, -0.5), xlabel="Coefficient, with 95% interval")
    ax.locator_params(axis="x", nbins=5)
    if len(terms) > 1:
        ax.legend(frameon=False, fontsize="x-small")
    return "The estimate under each tail"
