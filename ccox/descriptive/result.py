"""The result of `kaplan_meier`: its numbers and its summary."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ccox.core.times import as_times
from ccox.descriptive.curve import Curve
from ccox.descriptive.logrank import LogRank
from ccox.descriptive.plot import curves_plot
from ccox.descriptive.tables import Tables
from ccox.errors import check_choice, listing, warn
from ccox.formula.reading.syntax import Formula
from ccox.report import journal
from ccox.report.document import Figure
from ccox.report.fits import notes_block
from ccox.report.labels import Labels, Words
from ccox.report.summary import Report, Summarised


class Group(NamedTuple):
    """`values` are those of the variables that define it, and `n` is its total weight."""

    values: list[Any]
    n: float
    curve: Curve


@dataclass(frozen=True, repr=False, eq=False)
class KaplanMeier(Summarised):
    """What `kaplan_meier` returns.

    Attributes
    ----------
    notes : list of str
        The cautions that the summary prints.
    """

    _formula: Formula
    _groups: list[Group]
    _test: LogRank
    _robust: bool
    _facts: dict[str, str]
    _unit: str
    _used: str
    _stored: dict[str, str]
    notes: list[str]

    @property
    def _index(self) -> pd.Index:
        names = [factor.label for factor in self._formula.right.factors]
        if len(names) == 1:
            return pd.Index([group.values[0] for group in self._groups], name=names[0])
        pairs = (zip(names, group.values, strict=True) for group in self._groups)
        return pd.Index([", ".join(f"{k}={x}" for k, x in pair) or "all" for pair in pairs])

    @property
    def table(self) -> pd.DataFrame:
        """By group: `n`, `events`, and the `median` with its limits, NaN if not reached."""
        rows = [[n, curve.events.sum(), *curve.median()] for _, n, curve in self._groups]
        table = pd.DataFrame(rows, self._index, ["n", "events", "median", "lower", "upper"])
        return _with_whole(table, ["n", "events"])

    @property
    def logrank(self) -> pd.Series:
        """`chisq`, `df` and `pvalue`. With nothing to compare, `df` is 0 and the others NaN."""
        return pd.Series(self._test[:3], ["chisq", "df", "pvalue"], float, "logrank")

    def at(self, times: Any = None) -> pd.DataFrame:
        """Survival at `times`, or by default at each group's own event times.

        Returns
        -------
        pandas.DataFrame
            `group`, `time`, `at_risk`, the `events` so far, `survival`, `std_err`, `lower` and
            `upper`. Past a group's last follow-up its curve is taken as flat, with a warning.

        Examples
        --------
        >>> from ccox import kaplan_meier, load_colon
        >>> at_five = kaplan_meier("Surv(os, os_event) ~ trt", load_colon()).at(5)
        >>> at_five[["group", "at_risk", "survival", "lower", "upper"]].round(2)
           group  at_risk  survival  lower  upper
        0      0      324      0.53   0.49   0.57
        1      1      187      0.63   0.58   0.69
        """
        chosen, past = None if times is None else as_times(times, "times"), []
        parts: list[dict[str, Any]] = []
        for name, (_, _, curve) in zip(self._index, self._groups, strict=True):
            when = curve.times[curve.events > 0] if chosen is None else chosen
            parts.append({"group": [name] * len(when), "time": when, **curve.at(when)})
            past += [f"{name} ({curve.times[-1]:.4g})"] * bool(curve.is_past(when).any())
        if past:
            warn(
                f"Some times lie past the last follow-up in {listing(past)}. Survival is unknown "
                "there, and its last value is given."
            )
        columns = {key: np.concatenate([part[key] for part in parts]) for key in list(parts[0])[1:]}
        table = pd.DataFrame({"group": [x for part in parts for x in part["group"]], **columns})
        return _with_whole(table, ["at_risk", "events"])

    def _labels(self, labels: Any) -> Labels:
        if isinstance(labels, Labels):
            return labels
        words, formula = Labels.of(labels, self._stored), self._formula
        levels: dict[str, list[Any]] = {
            e.text: [] for e in (*formula.outcome.expressions, *formula.right.strata)
        }
        for k, factor in enumerate(formula.right.factors):
            levels[factor.text] = list(dict.fromkeys(group.values[k] for group in self._groups))
        words.check(levels)
        return words

    def plot(
        self,
        ax: Any = None,
        *,
        labels: Words = None,
        times: Any = None,
        bands: bool = True,
        marks: bool = True,
        at_risk: bool = True,
    ) -> Any:
        """Draw the curves, and return the axes.

        Parameters
        ----------
        ax : matplotlib axes, optional
            The numbers at risk hang below them, so give their figure ``layout="constrained"``.
        labels : dict, optional
            Your words for columns and levels, as in a fit's `summary`.
        times : array, optional
            Where to tick the axis and count those at risk. The axis ends at the last.
        bands, marks, at_risk : bool
            Whether to show the pointwise bands, the censored times, and the numbers at risk.

        Examples
        --------
        >>> from ccox import kaplan_meier, load_colon
        >>> curves = kaplan_meier("Surv(os, os_event) ~ rx", load_colon())
        >>> ax = curves.plot(labels={"os": "Years", "rx": {"Obs": "Observation"}}, times=range(9))
        """
        tables, test = Tables(self, self._labels(labels)), self._test
        return curves_plot(
            [group.curve for group in self._groups],
            tables.names,
            tables.words.time(self._formula.outcome.stop.text),
            tables.by,
            f"{tables.test_name} {journal.p_words(test.pvalue)}" if test.df else "",
            None if times is None else np.unique(as_times(times, "times")),
            ax,
            bands=bands,
            marks=marks,
            at_risk=at_risk,
        )

    def summary(
        self, *, times: Any = None, labels: Mapping[str, Any] | None = None, style: str = "default"
    ) -> Report:
        """Medians, the log-rank test, and survival at any `times`.

        `labels` and `style` are as in a fit's `summary`.

        Examples
        --------
        >>> from ccox import kaplan_meier, load_colon
        >>> curves = kaplan_meier("Surv(os, os_event) ~ rx", load_colon())
        >>> "5.70 (4.53–7.64)" in curves.summary(times=[1, 5], style="journal").as_text()
        True
        """
        check_choice("style", style, journal.STYLES)
        tables = Tables(self, self._labels(labels))
        blocks = tables.journal() if style == "journal" else tables.plain()
        if times is not None:
            blocks.append(tables.survival(as_times(times, "times"), style == "journal"))
        caption = (
            f"Kaplan–Meier curves with {tables.level} pointwise confidence bands. Ticks mark "
            "censored times."
        )
        blocks += [
            Figure(caption, partial(self.plot, labels=tables.words)),
            notes_block(self.notes),
        ]
        return Report("Kaplan-Meier estimates", blocks, methods=tables.methods)

    def _methods(self, labels: Any = None) -> str:
        return Tables(self, self._labels(labels)).methods()


def _with_whole(table: pd.DataFrame, counts: list[str]) -> pd.DataFrame:
    """Counts as integers, unless weights have made them fractional."""
    is_whole = (table[counts].to_numpy() % 1 == 0).all()
    return table.astype(dict.fromkeys(counts, int)) if is_whole else table
