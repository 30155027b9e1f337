"""The four criteria, and the proportion of the treatment effect that the surrogate explains."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from ccox.core.options import Resampling
from ccox.errors import CcoxError
from ccox.inference.bootstrap import Draws, bootstrap
from ccox.inference.hypotheses import quadratic_form
from ccox.results import CensoredCoxResults

CRITERIA = {
    "treatment_on_outcome": "1 Treatment affects the outcome",
    "treatment_on_surrogate": "2 Treatment affects the surrogate",
    "surrogate_on_outcome": "3 Surrogate predicts the outcome",
    "treatment_given_surrogate": "4 No treatment effect remains",
}
_COLUMNS = ["coef", "hr", "lower", "upper", "pvalue"]


def columns_of(fit: CensoredCoxResults, term: str) -> list[int]:
    return fit.model._dataset.design.columns.by_term()[term]


def criteria_table(
    fits: Mapping[str, CensoredCoxResults], term: str, alpha: float, margin: float | None
) -> pd.DataFrame:
    """A row for each criterion. One with several coefficients is also tested jointly."""
    adjusted = fits["adjusted"]
    surrogate = np.flatnonzero(adjusted.model._dataset.design.columns.source >= 0).tolist()
    subjects = [(fits[name], columns_of(fits[name], term)) for name in ("outcome", "surrogate")]
    subjects += [(adjusted, surrogate), (adjusted, columns_of(adjusted, term))]
    parts = []
    for name, (fit, columns) in zip(CRITERIA, subjects, strict=True):
        wants_none = name == "treatment_given_surrogate"
        rows = _rows(name, fit, columns, alpha, margin if wants_none else None)
        met = rows["pvalue"] >= alpha if wants_none and margin is None else rows["pvalue"] < alpha
        parts.append(rows.assign(met=met & fit.converged))
    return pd.concat(parts)


def _rows(
    name: str, fit: CensoredCoxResults, columns: list[int], alpha: float, margin: float | None
) -> pd.DataFrame:
    rows = fit.summary_frame(alpha if margin is None else 2 * alpha).iloc[columns]
    if margin is None:
        cov = fit.cov_params().to_numpy()[np.ix_(columns, columns)]
        joint = stats.chi2.sf(quadratic_form(rows["coef"].to_numpy(), cov), len(columns))
    else:
        # Two one-sided tests. With several arms, each must be shown to be within the margin.
        rows = rows.assign(pvalue=stats.norm.sf((np.log(margin) - rows["coef"].abs()) / rows["se"]))
        joint = rows["pvalue"].to_numpy().max()
    if len(columns) == 1:
        return rows[_COLUMNS].set_axis([name])
    rows = rows[_COLUMNS].rename(index=lambda contrast: f"{name}: {contrast}")
    rows = rows.reindex([name, *rows.index])
    rows.loc[name, "pvalue"] = joint
    return rows


@dataclass(frozen=True)
class Explained:
    """By contrast: the coefficient `before` and `after`, `pte`, `lower`, `upper` and `weak`."""

    table: pd.DataFrame
    draws: Draws | None


def explained(
    fits: Mapping[str, CensoredCoxResults], term: str, alpha: float, plan: Resampling | None
) -> Explained:
    """1 − after / before, with a percentile interval from refitting both to each resample."""
    pair = fits["outcome"], fits["adjusted"]
    first, second = (np.array(columns_of(fit, term)) for fit in pair)
    before, after = pair[0].params.iloc[first], pair[1].params.iloc[second]
    if not before.index.equals(after.index):
        raise CcoxError(
            f"Some level of `{term}` has no patient with a known surrogate, so its effect cannot "
            "be adjusted. Leave that arm out with `subset`."
        )
    table = pd.DataFrame({"before": before, "after": after, "pte": 1 - after / before})
    table = table.assign(lower=np.nan, upper=np.nan, weak=~(pair[0].pvalues.iloc[first] < alpha))
    if plan is None:
        return Explained(table, None)
    draws = bootstrap([fit._refittable for fit in pair], plan)
    if len(draws.params) >= max(2, plan.reps / 2):
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = 1 - draws.params[:, pair[0].df_model + second] / draws.params[:, first]
            table["lower"], table["upper"] = np.quantile(ratios, [alpha / 2, 1 - alpha / 2], axis=0)
    return Explained(table, draws)
