"""The tables and the methods of a Kaplan–Meier report."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from ccox.core.arrays import Array
from ccox.errors import listing
from ccox.report import methods
from ccox.report.document import Block, Cell, Number, Quantity, Table, fixed, p_value, percent
from ccox.report.journal import p_words
from ccox.report.labels import Labels

if TYPE_CHECKING:
    from ccox.descriptive.result import KaplanMeier


class Tables:
    """One result, in one set of words."""

    def __init__(self, result: "KaplanMeier", words: Labels) -> None:
        self.result, self.words, self.formula = result, words, result._formula
        self.curves = [group.curve for group in result._groups]
        self.level = percent(1 - self.curves[0].alpha)
        texts = [factor.text for factor in self.formula.right.factors]
        self.by = listing(map(words.factor, texts), len(texts)) if texts else ""
        self.names = [
            ", ".join(map(self._name, texts, group.values)) or "All patients"
            for group in result._groups
        ]
        kinds = ["robust"] * result._robust + ["stratified"] * bool(self.formula.right.strata)
        self.test_name = " ".join([*kinds, "log-rank"]).capitalize()

    def _name(self, text: str, value: Any) -> str:
        """A number or a yes means little without its variable, so it comes with its name."""
        level = self.words.level(text, value)
        is_word = isinstance(value, str) and any(map(str.isalpha, value))
        if is_word or self.words.names_levels(text, [value]):
            return level
        return f"{self.words.factor(text)}: {level}"

    def _medians(self) -> tuple[list[list[Cell]], list[list[Number]], str]:
        """Each group's name and counts; its median and limits, to even precision; and a key."""
        table = self.result.table.to_numpy(float)
        scale = np.nanmax([*table[:, 2], 0]) or max(curve.times[-1] for curve in self.curves)
        decimals = max(0, 2 - math.floor(math.log10(scale or 1)))
        if (table[:, 2:][~np.isnan(table[:, 2:])] % 1 == 0.5).any():
            decimals = max(decimals, 1)  # the middle of two whole days
        return (
            [
                [name, *map(_weight, row)]
                for name, row in zip(self.names, table[:, :2], strict=True)
            ],
            [
                [Number("NR", x) if np.isnan(x) else fixed(x, decimals) for x in row]
                for row in table[:, 2:]
            ],
            "NR, not reached." * bool(np.isnan(table).any()),
        )

    def plain(self) -> list[Block]:
        test, (counts, medians, key) = self.result._test, self._medians()
        variance = "robust" if self.result._robust else "Greenwood's"
        facts = {"Formula": self.formula.text, **self.result._facts}
        facts["Limits"] = f"{variance} variance, on the {self.curves[0].conf_type} scale"
        header = [self.by, "n", "events", "median", f"{self.level} lower", "upper"]
        rows: list[list[Cell]] = [[*a, *b] for a, b in zip(counts, medians, strict=True)]
        tests: list[list[Cell]] = []
        if test.df:
            header.insert(3, "expected")
            for row, expected in zip(rows, test.expected, strict=True):
                row.insert(3, fixed(expected, 1))
            tests = [[self.test_name, fixed(test.chisq), fixed(test.df, 0), p_value(test.pvalue)]]
        return [
            Table(list(facts.items())),
            Table(rows, header, footnote=key),
            Table(tests, ["Test", "chi2", "df", "p"]),
        ]

    def journal(self) -> list[Block]:
        test, (counts, medians, key) = self.result._test, self._medians()
        rows: list[list[Cell]] = [
            [*cells, Quantity(f"{median.text} ({lower.text}–{upper.text})")]
            for cells, (median, lower, upper) in zip(counts, medians, strict=True)
        ]
        tested = f"χ² = {test.chisq:.2f} on {test.df} df, {p_words(test.pvalue)}"
        said = [
            f"Outcome: {self.words.outcome(self.formula.outcome.stop.text)}.",
            f"{self.test_name} test: {tested}." if test.df else "",
            *methods.dropped_sentence(self.result._facts),
            "Counts are weighted." * ("Weights" in self.result._facts),
            "CI, confidence interval.",
            key,
        ]
        header = [self.by, self.result._unit, "Events", f"Median ({self.level} CI)"]
        return [Table(rows, header, footnote=" ".join(filter(None, said)))]

    def survival(self, times: Array, is_journal: bool) -> Table:
        rows: list[list[Cell]] = []
        for name, curve in zip(self.names, self.curves, strict=True):
            at = curve.at(times)
            values = np.array([at[key] for key in ("survival", "lower", "upper")]).T
            values[curve.is_past(times)] = np.nan
            for k, (time, n, estimate) in enumerate(zip(times, at["at_risk"], values, strict=True)):
                cells = [_share(*estimate)] if is_journal else [fixed(x, 3) for x in estimate]
                label = name * (k == 0 or not is_journal)
                rows.append([label, Number(f"{time:g}", time), _weight(n), *cells])
        header = ["time", "at risk", "survival", f"{self.level} lower", "upper"]
        if is_journal:
            header = ["Time", "At risk", f"Survival, % ({self.level} CI)"]
        blank = any(curve.is_past(times).any() for curve in self.curves)
        footnote = "Survival is left blank past a group's last follow-up." * blank
        return Table(rows, [self.by, *header], footnote=footnote)

    def methods(self) -> str:
        result, words, right = self.result, self.words, self.formula.right
        variance = "the infinitesimal jackknife" if result._robust else "Greenwood's formula"
        said = [
            f"The outcome was {words.outcome(self.formula.outcome.stop.text)}.",
            f"Survival was estimated by the Kaplan–Meier method{self.by and f', by {self.by}'}.",
            *methods.entry_sentence(self.formula, words),
            result._used,
            *methods.dropped_sentence(result._facts),
            "Rows had case weights." * ("Weights" in result._facts),
            f"Pointwise {self.level} confidence limits came from {variance}, on the "
            f"{self.curves[0].conf_type} scale, and a median's limits are the times at which they "
            "reach a half.",
        ]
        if result._test.df:
            strata = [words.factor(expression.text) for expression in right.strata]
            test = "log-rank test" + " with a sandwich variance" * result._robust
            within = f", stratified by {listing(strata, len(strata))}" if strata else ""
            said.append(f"Groups were compared by the {test}{within}.")
        if right.cluster is not None:
            said.append(f"Rows with the same {words.factor(right.cluster.text)} formed a cluster.")
        return " ".join(filter(None, said))


def _weight(total: float) -> Number:
    return Number(f"{total:,.{0 if abs(total - round(total)) < 1e-9 else 1}f}", total)


def _share(survival: float, lower: float, upper: float) -> Quantity:
    limits = "" if np.isnan(lower) else f" ({100 * lower:.1f}–{100 * upper:.1f})"
    return Quantity("" if np.isnan(survival) else f"{100 * survival:.1f}{limits}")
