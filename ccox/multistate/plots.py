"""The stacked plot of states."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ccox.core.arrays import Array
from ccox.errors import CcoxError, suggest
from ccox.formula.reading.expression import quote
from ccox.formula.reading.syntax import Term
from ccox.multistate.cohort import Cohort
from ccox.multistate.forecast import CLEAR, ILL, Forecaster, Status
from ccox.report.labels import Labels
from ccox.report.style import literal, one_or_all, panels

_STATES = {"Progression-free": "#0072B2", "Alive after progression": "#E69F00", "Dead": "#DDDDDD"}
_MOST_PANELS = 6
#: A panel averages over at most this many of its patients, evenly spaced in the table.
_MOST_PATIENTS = 500


def states_plot(
    cohort: Cohort,
    model: Forecaster,
    by: str | None,
    treatment: Term | None,
    words: Labels,
    ax: Any,
) -> Any:
    groups = _groups(cohort, by if by is not None else _arm(cohort, treatment), words)
    model = replace(model, is_exact=False)
    axes = panels(ax, len(groups), (3.0 if len(groups) > 2 else 4.2, 3.6))
    for panel, (title, rows) in zip(axes, groups, strict=True):
        times = np.linspace(0, cohort.design.stop[rows].max(), 121)
        chances = _mean_chances(cohort, model, rows[:: 1 + len(rows) // _MOST_PATIENTS], times)
        layers = chances[CLEAR], chances[ILL], 1 - chances[CLEAR] - chances[ILL]
        panel.stackplot(times, layers, labels=list(_STATES), colors=list(_STATES.values()))
        panel.set(xlim=(0, cohort.design.stop.max()), ylim=(0, 1))
        panel.set_xlabel(literal(words.time(cohort.formula.outcome.stop.text)))
        panel.set_title(literal(f"{title} (n = {len(rows):,})", 36), fontsize="medium")
    axes[0].set_ylabel("Chance of each state")
    if ax is None:
        entries = axes[0].get_legend_handles_labels()
        axes[0].figure.legend(
            *entries, loc="outside lower center", ncols=3, frameon=False, fontsize="small"
        )
    else:
        axes[-1].legend(loc="lower left", fontsize="small", reverse=True, framealpha=0.9)
    return one_or_all(axes)


def _mean_chances(cohort: Cohort, model: Forecaster, rows: Array, times: Array) -> Array:
    strata, weights = cohort.design.predictors.strata, cohort.design.weights
    at_entry = Status.at_entry(len(rows), model.scale)
    chances = model.chances(
        cohort.table.iloc[rows], None if strata is None else strata[rows], at_entry, times
    )[0]
    return np.average(chances, axis=1, weights=None if weights is None else weights[rows])


def _arm(cohort: Cohort, treatment: Term | None) -> str | None:
    terms, most = (cohort.ordinary, 4) if treatment is None else ([treatment], _MOST_PANELS)
    names = (name for term in terms for name in sorted(cohort.columns_of(term)))
    return next((name for name in names if cohort.table[name].nunique() <= most), None)


def _groups(cohort: Cohort, by: str | None, words: Labels) -> list[tuple[str, Array]]:
    if by is None:
        return [("All patients", np.flatnonzero(cohort.known))]
    covariates = sorted(cohort.columns_of(tuple(cohort.formula.right.plain)))
    if not isinstance(by, str) or by not in covariates:
        hint = suggest(by, covariates) if covariates else "It has none."
        raise CcoxError(f"by={by!r} is not one of the formula's covariates or strata. {hint}")
    codes, levels = pd.factorize(cohort.table[by], sort=True)
    if len(levels) > _MOST_PANELS:
        raise CcoxError(
            f"`{by}` has {len(levels):,} values, and the plot at most {_MOST_PANELS} panels. For "
            "chosen values, use predict_states()."
        )
    text, groups = quote(by), []
    for k, level in enumerate(levels.tolist()):
        title = words.level(text, level)
        if not isinstance(level, str) and not words.names_levels(text, [level]):
            title = f"{words.factor(text)} = {title}"
        groups.append((title, np.flatnonzero((codes == k) & cohort.known)))
    return groups
