"""Forest plots of hazard ratios."""

from typing import Any

import numpy as np
import pandas as pd

from ccox.errors import CcoxError
from ccox.report.document import hazard_ratio, percent
from ccox.report.style import GREY, colour, literal, panels


def forest(
    table: pd.DataFrame, alpha: float, ax: Any = None, groups: list[int] | None = None
) -> Any:
    """One line for each row of `table`, which has `hr`, `lower` and `upper`.

    A row with no estimate is a heading, or a failure if `groups`, which picks each row's
    colour, gives it one (0 or more).
    """
    from matplotlib.ticker import FuncFormatter, NullLocator

    if table.empty:
        raise CcoxError("A model with no covariates has no hazard ratios to plot.")
    labels = [literal(label, 44) for label in table.index]
    lines = max(label.count("\n") for label in labels) + 1
    (ax,) = panels(ax, 1, (8, 1.1 + (0.14 + 0.16 * lines) * len(table)))
    groups = groups or [0] * len(table)
    values = table[["hr", "lower", "upper"]].to_numpy(float)
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = np.log(values)
    # An infinite coefficient must not squeeze the others off the scale.
    shown = np.append(logs[(np.abs(logs) < 12).all(axis=1)], 0)
    margin = 0.08 * np.ptp(shown) or 0.1
    limits = np.exp([shown.min() - margin, shown.max() + margin])
    for y, ((hr, lower, upper), group) in enumerate(zip(values, groups, strict=True)):
        text = "failed" if group >= 0 else ""
        if not np.isnan(hr):
            ax.plot(np.clip([lower, upper], *limits), [y, y], color=colour(group), linewidth=1.6)
            ax.plot(hr, y, "s", color=colour(group), markersize=5.5)
            se = (logs[y, 2] - logs[y, 0]) / 4 if upper < np.inf else 1.0
            text = "{} ({}, {})".format(*(hazard_ratio(x, se).text for x in (hr, lower, upper)))
        ax.text(1.02, y, text, transform=ax.get_yaxis_transform(), va="center", fontsize="small")
    ax.axvline(1, color=GREY, linewidth=0.8, linestyle=":")
    ax.set_xscale("log")
    ax.set_xticks(_ticks(limits))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.10g}"))
    ax.xaxis.set_minor_locator(NullLocator())
    ax.set(xlim=limits, ylim=(len(table) - 0.4, -0.6))
    ax.set_xlabel(f"Hazard ratio, with {percent(1 - alpha)} interval (log scale)")
    ax.set_yticks(range(len(table)), labels)
    for label, group in zip(ax.get_yticklabels(), groups, strict=True):
        label.set_fontweight("bold" if group < 0 else "normal")
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    return ax


def _ticks(limits: Any) -> list[float]:
    """A handful of round ratios, however narrow or wide the range."""
    from matplotlib.ticker import MaxNLocator

    low, high = limits
    ticks: Any
    if high / low < 4:
        ticks = MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]).tick_values(low, high)
    elif high / low < 1000:
        steps = (
            [1, 1.5, 2, 3, 5, 7] if high / low < 12 else [1, 2, 5] if high / low < 100 else [1, 3]
        )
        ticks = np.outer(10.0 ** np.arange(-6, 7), steps).ravel()
    else:
        ticks = 10.0 ** np.arange(-6, 7, 1 + (high / low > 1e6))
    return [tick for tick in ticks if low <= tick <= high]
