"""The result of `prentice`: its numbers, summary and plot."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from ccox.comparison import pooled_notes
from ccox.report.document import Block, Cell, Prose, Table, coefficient, fixed, p_value, percent
from ccox.report.fits import interval_header, notes_block, ratio_cells
from ccox.report.forest import forest
from ccox.report.summary import Report, Summarised
from ccox.results import CensoredCoxResults
from ccox.surrogacy import wording
from ccox.surrogacy.criteria import CRITERIA, Explained


@dataclass(frozen=True, repr=False, eq=False)
class PrenticeReport(Summarised):
    """What `prentice` returns.

    Attributes
    ----------
    criteria : pandas.DataFrame
        `coef`, `hr`, `lower`, `upper`, `pvalue` and `met` for each criterion. One with several
        coefficients has a joint test, followed by a row named "criterion: contrast" for each.
    fits : dict
        "outcome", "surrogate", "adjusted", "time_dependent" and "landmark", as far as fitted.
    """

    criteria: pd.DataFrame
    fits: dict[str, CensoredCoxResults]
    _explained: Explained
    _notes: list[str]
    _alpha: float
    _margin: float | None
    _landmark: float | None
    _bounded: bool

    @property
    def combined(self) -> bool:
        """The check of Lin, Halabi and Choi: the last two criteria together."""
        return bool(self.criteria.loc[list(CRITERIA)[2:], "met"].all())

    @property
    def effects(self) -> pd.DataFrame:
        """By contrast: the coefficient `before` and `after` adjusting, `pte` with its `lower`
        and `upper`, and whether the unadjusted effect is too `weak` for the ratio to mean much."""
        return self._explained.table.copy()

    @property
    def pte(self) -> float | pd.Series:
        """The proportion of the treatment effect explained; a Series for several arms."""
        values = self.effects["pte"]
        return float(values.iloc[0]) if len(values) == 1 else values

    @property
    def pte_interval(self) -> tuple[float, float] | pd.DataFrame:
        """Its bootstrap percentile interval; a DataFrame for several arms."""
        limits = self.effects[["lower", "upper"]]
        return (float(limits.iloc[0, 0]), float(limits.iloc[0, 1])) if len(limits) == 1 else limits

    @property
    def failed(self) -> int:
        """How many bootstrap replicates failed."""
        return 0 if self._explained.draws is None else self._explained.draws.failed

    @property
    def time_dependent(self) -> CensoredCoxResults | None:
        """The fit with progression, its first coefficient, as a time-dependent covariate."""
        return self.fits.get("time_dependent")

    @property
    def landmark(self) -> CensoredCoxResults | None:
        """The fit with progression by the landmark, its first coefficient, if one was set."""
        return self.fits.get("landmark")

    @property
    def notes(self) -> list[str]:
        """The cautions that the summary prints."""
        draws = self._explained.draws
        return [
            *([] if draws is None else draws.failure_note()),
            *pooled_notes(self.fits),
            *self._notes,
        ]

    def _progression(self) -> pd.DataFrame:
        names = {
            "time_dependent": "Time-dependent",
            "landmark": f"Landmark at {self._landmark or 0:g}",
        }
        rows = {
            label: self.fits[name].summary_frame(self._alpha).iloc[0]
            for name, label in names.items()
            if name in self.fits
        }
        return pd.DataFrame(list(rows.values()), list(rows))

    def _labelled(self) -> pd.DataFrame:
        labels = dict(CRITERIA)
        if self._margin is not None:
            level = percent(1 - 2 * self._alpha)
            labels["treatment_given_surrogate"] = f"4 Within the margin, {level} limits"
        return self.criteria.rename(
            index=lambda name: labels.get(name) or f"  {name.partition(': ')[2]}"
        )

    def summary(self) -> Report:
        """The criteria, the effect before and after adjusting, and a plain conclusion."""
        adjusted, alpha, draws = self.fits["adjusted"], self._alpha, self._explained.draws
        facts = {
            name: adjusted._record.facts[name]
            for name in ("Formula", "Estimator", "Ties", "Standard errors")
        }
        facts["Patients"] = "{:,} in criterion 1, {:,} in 2, and {:,} in 3 and 4".format(
            *(self.fits[name].nobs for name in ("outcome", "surrogate", "adjusted"))
        )
        if "Dropped" in adjusted._record.facts:
            facts["Dropped in 3 and 4"] = adjusted._record.facts["Dropped"]
        if draws is not None:
            facts["Bootstrap"] = (
                f"{draws.plan.reps:,} replicates, {draws.failed:,} failed, seed {draws.plan.seed}"
            )
        criteria = [
            [name, *_cells(row), "yes" if row["met"] else "no"]
            for name, row in self._labelled().iterrows()
        ]
        effects: list[list[Cell]] = [
            [
                name,
                coefficient(row["before"]),
                coefficient(row["after"]),
                *map(fixed, row[["pte", "lower", "upper"]]),
            ]
            for name, row in self.effects.iterrows()
        ]
        progression = [[name, *_cells(row)] for name, row in self._progression().iterrows()]
        converged = all(self.fits[name].converged for name in ("outcome", "surrogate", "adjusted"))
        paragraphs = [
            wording.conclusion(self.criteria, alpha, self._margin, converged),
            wording.explained_reading(self._explained) * converged,
            wording.progression_reading(self.fits, alpha, self._bounded),
            wording.LIMITS,
        ]
        blocks: list[Block] = [
            Table(list(facts.items())),
            Table(criteria, ["Criterion", *interval_header(alpha), "p", "met"]),
            Table(
                effects,
                [
                    "Treatment coefficient",
                    "before",
                    "after",
                    "explained",
                    f"{percent(1 - alpha)} lower",
                    "upper",
                ],
            ),
            Table(progression, ["Progression, without look-ahead", *interval_header(alpha), "p"]),
            Prose("Conclusion", list(filter(None, paragraphs))),
            notes_block(self.notes),
        ]
        return Report("Prentice's criteria", blocks)

    def plot(self, ax: Any = None) -> Any:
        """A forest plot of the criteria and the progression models. Returns the axes."""
        table, progression = self._labelled(), self._progression()
        verdicts = [" (met)" if met else " (not met)" for met in table["met"]]
        table.index = [
            name + verdict * (name[0] != " ")
            for name, verdict in zip(table.index, verdicts, strict=True)
        ]
        groups = [-1 if pd.isna(hr) else 0 for hr in table["hr"]] + [2] * len(progression)
        progression = progression.rename(index=lambda name: f"Progression: {name.lower()}")
        return forest(
            pd.concat([table, progression]) if len(progression) else table, self._alpha, ax, groups
        )


def _cells(row: pd.Series) -> list[Cell]:
    spread = abs(row["upper"] - row["lower"]) / (4 * row["hr"]) if row["hr"] else 1.0
    return [*ratio_cells(row, spread), p_value(row["pvalue"])]
