"""Several estimators on one data set, and several fits in one table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ccox.errors import CcoxError, check_share
from ccox.estimators.table import ESTIMATORS, takes_option
from ccox.formula.reading.syntax import parse_formula
from ccox.interface import arguments
from ccox.io.tables import as_frame
from ccox.model import ccox
from ccox.report.document import Block, Cell, Table, coefficient, fixed, p_value, percent
from ccox.report.fits import interval_header, notes_block, ratio_cells
from ccox.report.forest import forest
from ccox.report.summary import Report, Summarised
from ccox.results import CensoredCoxResults

_COLUMNS = ["coef", "se", "hr", "lower", "upper", "pvalue", "rows", "relative_se", "error"]


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Summarised):
    """What `compare` returns.

    Attributes
    ----------
    table : pandas.DataFrame
        By estimator and term: `coef`, `se`, `hr`, `lower`, `upper`, `pvalue`, `rows`,
        `relative_se` (over complete case's), and the `error` of an estimator that failed.
    fits : dict
        The fits that succeeded, by estimator.
    """

    table: pd.DataFrame
    fits: dict[str, CensoredCoxResults]
    _alpha: float

    def summary(self) -> Report:
        """A table for each term, and the fits' notes."""
        blocks: list[Block] = [Table([["Formula", next(iter(self.fits.values())).model.formula]])]
        header = ["", "coef", "se", *interval_header(self._alpha), "rows", "se/CC"]
        for term, part in self.table.groupby(level="term", sort=False):
            rows = [[label, *_cells(row)] for (label, _), row in part.iterrows()]
            blocks.append(Table(rows, header, term))
        errors = self.table["error"].droplevel("term").to_dict()
        notes = [f"{label} failed: {error}" for label, error in errors.items() if error]
        notes.append("se/CC is the standard error over that of the complete-case analysis.")
        return Report(
            "Estimators side by side", [*blocks, notes_block(notes + pooled_notes(self.fits))]
        )

    def plot(self, ax: Any = None) -> Any:
        """A forest plot with a line for each estimator under each term. Returns the axes."""
        parts, groups = [], list[int]()
        for term, part in self.table.groupby(level="term", sort=False):
            parts.append(part.droplevel("term").reindex([term, *part.index.get_level_values(0)]))
            groups += range(-1, len(part))
        return forest(pd.concat(parts), self._alpha, ax, groups)


def _cells(row: pd.Series) -> list[Cell]:
    if row["error"]:
        return ["failed", *[""] * 6]
    estimate = [coefficient(row["coef"]), coefficient(row["se"]), *ratio_cells(row, row["se"])]
    return [*estimate, fixed(row["rows"], 0), fixed(row["relative_se"])]


def pooled_notes(fits: Mapping[str, CensoredCoxResults]) -> list[str]:
    """Each note once, with the names of the fits it belongs to unless that is all of them."""
    owners: dict[str, list[str]] = {}
    for label, fit in fits.items():
        for note in fit.notes:
            owners.setdefault(note, []).append(label)
    return [
        note if len(labels) == len(fits) else f"({', '.join(labels)}) {note}"
        for note, labels in owners.items()
    ]


def compare(
    formula: str,
    data: Any,
    estimators: Sequence[str] | Mapping[str, Mapping[str, Any]] | None = None,
    *,
    alpha: float = 0.05,
    context: Mapping[str, Any] | None = None,
    **options: Any,
) -> Comparison:
    """Fit one formula with several estimators. One that fails does not stop the others.

    Parameters
    ----------
    formula, data, context
        As in `ccox`.
    estimators : list or dict, optional
        Names, by default all seven; or labels with their own options, as in
        ``{"drop": {}, "largest": {"tail": "largest"}}``.
    alpha : float
        One minus the confidence level.
    **options
        As in `ccox`. Each goes to the estimators that have a use for it.

    Returns
    -------
    Comparison
        With `table`, `fits`, `summary()` and `plot()`.

    Examples
    --------
    >>> from ccox import compare, load_colon
    >>> result = compare("Surv(os, os_event) ~ cens(pfs, pfs_event) + trt", load_colon(),
    ...                  estimators=["weighted", "complete-case"])
    >>> result.table.xs("trt", level="term")["rows"].to_dict()
    {'weighted': 881, 'complete-case': 506}
    """
    check_share("alpha", alpha)
    if parse_formula(formula).censoring is None:
        raise CcoxError(
            "compare() needs a cens() term: without one, every estimator is the Cox fit."
        )
    plans = arguments.expand_estimators(
        list(ESTIMATORS) if estimators is None else estimators, options, arguments.EVERY
    )
    frame, context = as_frame(data), arguments.variables(context)

    def attempt(plan: Mapping[str, Any]) -> CensoredCoxResults | CcoxError:
        try:
            return ccox(formula, frame, context=context, **plan)
        except CcoxError as error:
            return error

    outcomes = {label: attempt(plan) for label, plan in plans.items()}
    fits = {label: fit for label, fit in outcomes.items() if isinstance(fit, CensoredCoxResults)}
    if not fits:
        raise next(error for error in outcomes.values() if isinstance(error, CcoxError))
    listed = [
        outcomes[label] for label, plan in plans.items() if plan["estimator"] == "complete-case"
    ]
    shared = {name: value for name, value in options.items() if takes_option("complete-case", name)}
    baseline = listed[0] if listed else attempt({**shared, "estimator": "complete-case"})
    usable = isinstance(baseline, CensoredCoxResults) and baseline.converged
    scale = baseline.bse if usable else np.nan  # type: ignore[union-attr]
    terms, parts = next(iter(fits.values())).params.index, {}
    for label, fit in outcomes.items():
        if isinstance(fit, CensoredCoxResults) and fit.converged:
            parts[label] = fit.summary_frame(alpha).assign(
                rows=fit.nobs, relative_se=fit.bse / scale, error=""
            )
        else:
            parts[label] = pd.DataFrame(
                {"error": str(fit) if isinstance(fit, CcoxError) else fit.notes[0]}, terms
            )
    table = pd.concat(parts, names=["estimator", "term"]).reindex(columns=_COLUMNS)
    return Comparison(table, fits, alpha)


def side_by_side(
    fits: Sequence[CensoredCoxResults] | Mapping[str, CensoredCoxResults], *, alpha: float = 0.05
) -> Report:
    """One table of hazard ratios, with a column for each fit.

    Parameters
    ----------
    fits : list or dict
        The keys of a dict name the columns.
    alpha : float
        One minus the confidence level.

    Returns
    -------
    statsmodels.iolib.summary.Summary
        With `as_text`, `as_html`, `as_latex`, `as_markdown` and `as_csv`.

    Examples
    --------
    >>> from ccox import ccox, load_colon, side_by_side
    >>> crude = ccox("Surv(os, os_event) ~ trt", load_colon())
    >>> adjusted = ccox("Surv(os, os_event) ~ trt + node4", load_colon())
    >>> latex = side_by_side({"Crude": crude, "Adjusted": adjusted}).as_latex()
    """
    if isinstance(fits, Sequence):
        fits = {f"Model {k}": fit for k, fit in enumerate(fits, 1)}
    if (
        not isinstance(fits, Mapping)
        or not fits
        or not all(isinstance(f, CensoredCoxResults) for f in fits.values())
    ):
        raise CcoxError("side_by_side() needs a list or dict of fits from ccox().")
    fits = {str(label): fit for label, fit in fits.items()}
    frames = [fit.summary_frame(alpha) for fit in fits.values()]
    rows: list[Sequence[Cell]] = []
    for term in dict.fromkeys(name for frame in frames for name in frame.index):
        cells = [_stacked(frame.loc[term]) if term in frame.index else [""] * 3 for frame in frames]
        rows += zip([term, f"  {percent(1 - alpha)} interval", "  p"], *cells, strict=True)
    for label, name, decimals in (
        ("Rows", "nobs", 0),
        ("Events", "n_events", 0),
        ("Log-likelihood", "llf", 2),
    ):
        rows.append([label, *(fixed(getattr(fit, name), decimals) for fit in fits.values())])
    return Report("Hazard ratios", [Table(rows, ["", *fits]), notes_block(pooled_notes(fits))])


def _stacked(row: pd.Series) -> list[Cell]:
    ratio, lower, upper = ratio_cells(row, row["se"])
    return [ratio, f"({lower.text}, {upper.text})", p_value(row["pvalue"])]
