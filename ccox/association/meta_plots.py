"""The bubble plot, and the plot of predictions for trials left out."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ccox.association.lines import Line
from ccox.core.arrays import Array
from ccox.report.document import percent
from ccox.report.style import GREY, colour, literal, log_ticks, panels

_DASHES = {"ordinary": ":", "weighted": "--", "adjusted": "-"}


def _around(*logs: Any) -> Array:
    """Limits on the log scale that hold the values, and no effect."""
    values = np.hstack([0, *logs])
    low, high = np.nanmin(values), np.nanmax(values)
    return np.array([low, high]) + 0.09 * (high - low) * np.array([-1, 1])


def _ratio_axis(ax: Any, name: str, logs: Array, label: str) -> None:
    low, high = np.exp(logs)
    ax.set(**{f"{name}scale": "log", f"{name}lim": (low, high), f"{name}label": label})
    log_ticks(getattr(ax, f"{name}axis"), (low, high))


def _legend(ax: Any) -> None:
    ax.legend(frameon=False, fontsize="small", ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))


def bubble_plot(
    lines: Mapping[str, Line], method: str, sizes: Array, weight: str, names: list[str], ax: Any
) -> Any:
    (ax,) = panels(ax, 1, (6.2, 5.2))
    chosen = lines[method]
    x, y, threshold = chosen.effects.x, chosen.effects.y, chosen.threshold
    across = _around(x, threshold)
    grid = np.linspace(across[0], across[1], 41)
    _, lower, upper = np.array([chosen.predict(at, 0) for at in grid]).T
    order = np.argsort(-sizes)
    ax.scatter(
        np.exp(x[order]),
        np.exp(y[order]),
        min(600, 9000 / len(x)) * sizes[order] / sizes.max(),
        color=GREY,
        alpha=0.45,
        edgecolors="black",
        linewidths=0.6,
        zorder=3,
    )
    ax.plot([], [], "o", color=GREY, alpha=0.6, label=f"Trials, with area by {weight}")
    ax.fill_between(
        *np.exp([grid, lower, upper]),
        color=colour(0),
        alpha=0.15,
        linewidth=0,
        label=f"{percent(1 - chosen.alpha)} prediction band, {method}",
    )
    if math.isnan(threshold):
        ax.plot([], [], " ", label=f"No threshold, {method}")
    else:
        ratio = math.exp(threshold)
        ax.axvline(ratio, color=colour(1), linewidth=1.2, label=f"Threshold {ratio:.2f}, {method}")
    for name, line in lines.items():
        if not math.isnan(line.slope):
            ax.plot(
                np.exp(grid),
                np.exp(np.clip(line.intercept + line.slope * grid, -30, 30)),
                _DASHES[name],
                color=colour(0) if name == method else "black",
                linewidth=2 if name == method else 1,
                label=f"{name.capitalize()} line" + ", at a boundary" * math.isnan(line.r[0]),
            )
    for rule in (ax.axhline, ax.axvline):
        rule(1, color=GREY, linewidth=0.6, zorder=1)
    _ratio_axis(ax, "x", across, literal(f"Hazard ratio on {names[0]}", 60))
    band = np.clip([lower.min(), upper.max()], y.min() - np.ptp(y) / 3, y.max() + np.ptp(y) / 3)
    _ratio_axis(ax, "y", _around(y, band), literal(f"Hazard ratio on {names[1]}", 45))
    _legend(ax)
    return ax


def held_out_plot(table: pd.DataFrame, method: str, alpha: float, outcome: str, ax: Any) -> Any:
    """`table` is `leave_one_out`, with one method's columns."""
    (ax,) = panels(ax, 1, (6.4, 1.5 + 0.24 * len(table)))
    table = table.sort_values("surrogate_hr", kind="stable")
    rows, inside = np.arange(len(table)), table["covered"].fillna(True).to_numpy(bool)
    label = f"{percent(1 - alpha)} prediction interval"
    ax.hlines(rows, table["lower"], table["upper"], color=colour(0), alpha=0.35, lw=4, label=label)
    label = f"Predicted from the others ({method})"
    ax.plot(table["predicted"], rows, "|", color=colour(0), ms=9, mew=1.8, label=label)
    observed = table["observed"].to_numpy()
    ax.plot(observed[inside], rows[inside], "o", color="black", ms=4, label="Observed")
    if not inside.all():
        label = "Observed, outside the interval"
        ax.plot(observed[~inside], rows[~inside], "D", color=colour(1), ms=5, label=label)
    ax.axvline(1, color=GREY, linewidth=0.6, zorder=1)
    ax.set_yticks(rows, [literal(name, 60) for name in table["trial"]], fontsize="small")
    ax.set(ylim=(len(table) - 0.4, -0.6), ylabel="Trial, by its effect on the surrogate")
    limits = np.log(table[["lower", "upper"]].to_numpy().ravel().clip(0.02, 50))
    _ratio_axis(
        ax, "x", _around(np.log(observed), limits), literal(f"Hazard ratio on {outcome}", 60)
    )
    _legend(ax)
    return ax
