"""The result of `endpoint_correlation`: its numbers, summary and plot."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd

from ccox.association.copulas import COPULAS
from ccox.association.wording import endpoint_names
from ccox.errors import check_choice, count, listing
from ccox.report.document import Block, Cell, Figure, Number, Prose, Quantity, Table, fixed, percent
from ccox.report.fits import notes_block
from ccox.report.journal import STYLES
from ccox.report.style import MARKERS, colour, literal, panels
from ccox.report.summary import Report, Summarised


def span(row: pd.Series, name: str, places: int = 3) -> str:
    """'0.842 (0.826 to 0.857)', from the columns `name`, `name_lower` and `name_upper`."""
    estimate, lower, upper = (f"{row[name + end]:z.{places}f}" for end in ("", "_lower", "_upper"))
    return f"{estimate} ({lower} to {upper})"


@dataclass(frozen=True, repr=False, eq=False)
class EndpointCorrelation(Summarised):
    """What `endpoint_correlation` returns.

    Attributes
    ----------
    table : pandas.DataFrame
        For "clayton", "hougaard" and "plackett": `theta`, `tau` and `rho`, each with limits in
        columns ending ``_lower`` and ``_upper``; `llf` and `aic`. NaN where there is no maximum.
    nobs : int
        The patients used.
    equal_times : int
        How many of them had both events at the same time.
    """

    table: pd.DataFrame
    nobs: int
    equal_times: int
    _formula: str
    _names: tuple[str, str]
    _stored: dict[str, str]
    _events: tuple[int, int]
    _strata: int
    _left_out: list[str]
    _alpha: float
    _robust: bool
    _doubts: list[str]
    _notes: list[str]

    @property
    def best(self) -> str | None:
        """The copula with the lowest AIC; None if none has an estimate."""
        aic = self.table["aic"].dropna()
        return str(aic.idxmin()) if len(aic) else None

    @property
    def notes(self) -> list[str]:
        """The cautions that the summary prints."""
        return [*self._doubts, *self._notes]

    def _table(self, brief: bool = False) -> Table:
        rows: list[list[Cell]] = [
            [COPULAS[name].label, "no estimate", "", "", ""]
            if pd.isna(row["tau"])
            else [
                COPULAS[name].label,
                Quantity(span(row, "tau", 3 - brief)),
                Quantity(span(row, "rho", 3 - brief)),
                Number(f"{row['theta']:.4g}", row["theta"]),
                fixed(row["aic"], 1),
            ]
            for name, row in self.table.iterrows()
        ]
        level = percent(1 - self._alpha)
        header = ["Copula", f"Kendall's τ ({level} CI)", f"Spearman's ρ ({level} CI)", "θ", "AIC"]
        kept = [0, 1, 2, 4] if brief else range(5)
        return Table([[row[k] for k in kept] for row in rows], [header[k] for k in kept])

    def _reading(self) -> list[str]:
        """What the figures say, and what they cannot."""
        if self.best is None:
            found = "No copula has an estimate."
        else:
            taus = self.table["tau"]
            found = (
                f"Within patients, Kendall's τ between the endpoints is "
                f"{span(self.table.loc[self.best], 'tau', 2)} under {COPULAS[self.best].label}'s "
                "copula, which has the lowest AIC."
            ) + (
                f" Across the copulas it ranges from {taus.min():z.2f} to {taus.max():z.2f}, and "
                "each interval assumes that its own copula is the right one."
            ) * int(taus.count() > 1)
        ties = (
            f"In {count(self.equal_times, 'patient')} ({self.equal_times / self.nobs:.0%}) both "
            "events have the same time, which none of these copulas allows."
            if self.equal_times
            else "No patient has both events at the same time."
        )
        return [
            found,
            f"{ties} When the surrogate cannot come after the outcome, as PFS cannot come after "
            "death, that look-ahead alone makes τ positive, even if progression and death are "
            "unrelated. Nor does a high τ show that an effect of treatment on one endpoint "
            "carries over to the other.",
        ]

    def _methods(self) -> str:
        return (
            "The association between the endpoints within patients was estimated by maximum "
            "likelihood, with Clayton, Hougaard and Plackett copulas joining two Weibull "
            "proportional-hazards models"
            + " that had separate baseline hazards in each stratum"
            * (self._strata > 1)
            + ". The copulas were compared by Akaike's criterion. Intervals for Kendall's τ and "
            f"Spearman's ρ used the {'sandwich' if self._robust else 'model-based'} variance, "
            "with the profile likelihood near independence."
        )

    def summary(self, *, labels: Any = None, style: str = "default") -> Report:
        """The three copulas side by side, and what their correlations do and do not show.

        `labels` may name the "surrogate" and the "outcome". ``style="journal"`` gives two
        decimals, and leaves out θ.
        """
        check_choice("style", style, STYLES)
        surrogate, outcome = endpoint_names(labels, self._names, self._stored)
        draw = partial(self.plot, labels={"surrogate": surrogate, "outcome": outcome})
        facts = {
            "Formula": self._formula,
            "Patients": f"{self.nobs:,}, with {self._events[0]:,} events on {surrogate} and "
            f"{self._events[1]:,} on {outcome}",
            "Dropped": listing(self._left_out) if self._left_out else "",
            "Each endpoint": "Weibull proportional hazards"
            + f", with a baseline in each of {self._strata:,} strata" * (self._strata > 1),
            "Intervals": "robust" if self._robust else "model-based",
        }
        blocks: list[Block] = [
            Table([fact for fact in facts.items() if fact[1]]),
            self._table(style == "journal"),
            Figure("Rank correlations between the endpoints, under each copula.", draw),
            Prose("Reading", self._reading()),
            notes_block(self.notes),
        ]
        return Report("Correlation of the endpoints in patients", blocks, methods=self._methods)

    def plot(self, ax: Any = None, *, labels: Any = None) -> Any:
        """τ and ρ with their intervals, for each copula. Returns the axes."""
        (ax,) = panels(ax, 1, (6.4, 2.9))
        table, names = self.table, " and ".join(endpoint_names(labels, self._names, self._stored))
        for k, (name, label) in enumerate({"tau": "Kendall's τ", "rho": "Spearman's ρ"}.items()):
            places = [row + 0.3 * k - 0.15 for row in range(len(table))]
            ax.hlines(places, table[f"{name}_lower"], table[f"{name}_upper"], color=colour(k))
            ax.plot(table[name], places, MARKERS[k], color=colour(k), markersize=4, label=label)
        behind = table["aic"] - table["aic"].min()
        standing = [
            "no estimate" if pd.isna(gap) else f"AIC +{gap:.1f}" if gap else "lowest AIC"
            for gap in behind
        ]
        ax.set_yticks(
            range(len(table)),
            [
                f"{COPULAS[name].label}\n{text}"
                for name, text in zip(table.index, standing, strict=True)
            ],
        )
        ax.set(
            xlim=(min(0, table["rho_lower"].fillna(0).min()) - 0.02, 1.02),
            ylim=(len(table) - 0.5, -0.5),
            xlabel=literal(f"Correlation of {names} ({percent(1 - self._alpha)} CI)", 60),
        )
        ax.legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
        return ax
