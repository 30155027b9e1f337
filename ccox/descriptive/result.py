"""The result of `kaplan_meier`: its numbers and its summary."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ccox.core.arrays import Array
from ccox.core.times import as_times
from ccox.descriptive.curve import Curve
from ccox.descriptive.logrank import LogRank
from ccox.descriptive.plot import curves_plot, head_count
from ccox.errors import check_choice, listing, warn
from ccox.formula.reading.syntax import Formula
from ccox.report import journal, methods
from ccox.report.document import (
    Block,
    Cell,
    Figure,
    Number,
    Quantity,
    Table,
    fixed,
    p_value,
    percent,
)
from ccox.report.fits import notes_block
from ccox.report.labels import Labels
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
        chosen, parts, past = None if times is None else as_times(times, "times"), [], []
        for name, (_, _, curve) in zip(self._index, self._groups, strict=True):
            when = curve.times[curve.events > 0] if chosen is None else chosen
            parts.append({"group": [name] * len(when), "time": when, **curve.at(when)})
            past += [f"{name} ({curve.times[-1]:.4g})"] * bool(_unseen(curve, when).any())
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

    def _names(self, words: Labels) -> list[str]:
        """A number or a yes means little without its variable, so it comes with its name."""

        def name(text: str, value: Any) -> str:
            level = words.level(text, value)
            is_word = isinstance(value, str) and any(map(str.isalpha, value))
            if is_word or words.names_levels(text, [value]):
                return level
            return f"{words.factor(text)}: {level}"

        texts = [factor.text for factor in self._formula.right.factors]
        return [", ".join(map(name, texts, g.values)) or "All patients" for g in self._groups]

    def _by(self, words: Labels) -> str:
        return listing((words.factor(factor.text) for factor in self._formula.right.factors), 12)

    @property
    def _test_name(self) -> str:
        kinds = ["robust"] * self._robust + ["stratified"] * bool(self._formula.right.strata)
        return " ".join([*kinds, "log-rank"]).capitalize()

    def plot(
        self,
        ax: Any = None,
        *,
        labels: Mapping[str, Any] | None = None,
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
        words, test = self._labels(labels), self._test
        return curves_plot(
            [group.curve for group in self._groups],
            self._names(words),
            words.time(self._formula.outcome.stop.text),
            self._by(words) if self._formula.right.factors else "",
            f"{self._test_name} {journal.p_words(test.pvalue)}" if test.df else "",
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
        words, is_journal = self._labels(labels), style == "journal"
        blocks = self._journal(words) if is_journal else self._tables(words)
        if times is not None:
            blocks.append(self._survival(as_times(times, "times"), words, is_journal))
        caption = (
            f"Kaplan–Meier curves with {self._level} pointwise confidence bands. Ticks mark "
            "censored times."
        )
        blocks += [Figure(caption, partial(self.plot, labels=words)), notes_block(self.notes)]
        return Report("Kaplan-Meier estimates", blocks, methods=partial(self._methods, words))

    @property
    def _level(self) -> str:
        return percent(1 - self._groups[0].curve.alpha)

    def _rows(self, words: Labels) -> list[tuple[list[Cell], list[Number]]]:
        """For each group, its name and counts; and its median and limits, to even precision."""
        table = self.table
        scale = np.nanmax([*table["median"], 0]) or max(g.curve.times[-1] for g in self._groups)
        decimals = max(0, 2 - math.floor(math.log10(scale or 1)))
        return [
            (
                [name, *(Number(head_count(x), x) for x in row[:2])],
                [Number("NR", x) if np.isnan(x) else fixed(x, decimals) for x in row[2:]],
            )
            for name, row in zip(self._names(words), table.to_numpy(float), strict=True)
        ]

    def _header(self, words: Labels) -> str:
        return self._by(words) if self._formula.right.factors else ""

    def _tables(self, words: Labels) -> list[Block]:
        test, rows, scale = self._test, self._rows(words), self._groups[0].curve.conf_type
        variance = "robust" if self._robust else "Greenwood's"
        facts = {"Formula": self._formula.text, **self._facts}
        facts["Limits"] = f"{variance} variance, on the {scale} scale"
        header = [self._header(words), "n", "events", "median", f"{self._level} lower", "upper"]
        cells: list[list[Cell]] = [[*counts, *median] for counts, median in rows]
        if test.df:
            header.insert(3, "expected")
            for row, expected in zip(cells, test.expected, strict=True):
                row.insert(3, fixed(expected, 1))
        tested: list[Cell] = [self._test_name, fixed(test.chisq), fixed(test.df, 0)]
        return [
            Table(list(facts.items())),
            Table(cells, header, footnote=self._not_reached),
            Table(
                [[*tested, p_value(test.pvalue)]] if test.df else [], ["Test", "chi2", "df", "p"]
            ),
        ]

    @property
    def _not_reached(self) -> str:
        return "NR, not reached." if self.table.isna().any(axis=None) else ""

    def _journal(self, words: Labels) -> list[Block]:
        rows: list[list[Cell]] = [
            [*counts, Quantity(f"{median.text} ({lower.text}–{upper.text})")]
            for counts, (median, lower, upper) in self._rows(words)
        ]
        test = self._test
        said = [
            f"Outcome: {words.factor(self._formula.outcome.stop.text)}.",
            f"{self._test_name} test: χ² = {test.chisq:.2f} on {test.df} df, "
            f"{journal.p_words(test.pvalue)}."
            if test.df
            else "",
            *methods.dropped_sentence(self._facts),
            "Counts are weighted." * ("Weights" in self._facts),
            "CI, confidence interval.",
            self._not_reached,
        ]
        header = [self._header(words), "Patients", "Events", f"Median ({self._level} CI)"]
        return [Table(rows, header, footnote=" ".join(filter(None, said)))]

    def _survival(self, times: Array, words: Labels, is_journal: bool) -> Table:
        rows: list[list[Cell]] = []
        for name, (_, _, curve) in zip(self._names(words), self._groups, strict=True):
            at = curve.at(times)
            values = np.array([at[key] for key in ("survival", "lower", "upper")]).T
            values[_unseen(curve, times)] = np.nan
            for k, (time, n, estimate) in enumerate(zip(times, at["at_risk"], values, strict=True)):
                cells = [_share(*estimate)] if is_journal else [fixed(x, 3) for x in estimate]
                counts = [Number(f"{time:g}", time), Number(head_count(n), n)]
                rows.append([name * (k == 0 or not is_journal), *counts, *cells])
        header = ["time", "at risk", "survival", f"{self._level} lower", "upper"]
        if is_journal:
            header = ["Time", "At risk", f"Survival, % ({self._level} CI)"]
        blank = any(_unseen(group.curve, times).any() for group in self._groups)
        footnote = "Survival is left blank past a group's last follow-up." * blank
        return Table(rows, [self._header(words), *header], footnote=footnote)

    def _methods(self, labels: Any = None) -> str:
        words, formula = self._labels(labels), self._formula
        by = f" by {self._by(words)}" if formula.right.factors else ""
        variance = "the infinitesimal jackknife" if self._robust else "Greenwood's formula"
        strata = [words.factor(expression.text) for expression in formula.right.strata]
        said = [
            f"The outcome, {words.factor(formula.outcome.stop.text)}, was described by "
            f"Kaplan–Meier estimates{by}.",
            *methods.entry_sentence(formula, words),
            f"The rows were {self._facts['Rows']}.",
            *methods.dropped_sentence(self._facts),
            "Rows had case weights." * ("Weights" in self._facts),
            f"Pointwise {self._level} confidence limits came from {variance}, on the "
            f"{self._groups[0].curve.conf_type} scale, and a median's limits are the times at "
            "which they reach a half.",
        ]
        if self._test.df:
            test = "log-rank test with a sandwich variance" if self._robust else "log-rank test"
            within = f", stratified by {listing(strata, 12)}" if strata else ""
            said.append(f"Groups were compared by the {test}{within}.")
        if formula.right.cluster is not None:
            cluster = words.factor(formula.right.cluster.text)
            said.append(f"Rows with the same {cluster} were taken as one cluster.")
        return " ".join(filter(None, said))


def _unseen(curve: Curve, times: Array) -> Array:
    return (times > curve.times[-1] * (1 + 1e-8)) & (curve.survival[-1] > 0)


def _share(survival: float, lower: float, upper: float) -> Quantity:
    limits = "" if np.isnan(lower) else f" ({100 * lower:.1f}–{100 * upper:.1f})"
    return Quantity("" if np.isnan(survival) else f"{100 * survival:.1f}{limits}")


def _with_whole(table: pd.DataFrame, counts: list[str]) -> pd.DataFrame:
    """Counts as integers, unless weights have made them fractional."""
    is_whole = (table[counts].to_numpy() % 1 == 0).all()
    return table.astype(dict.fromkeys(counts, int)) if is_whole else table
