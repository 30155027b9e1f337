"""The members of a fit that make its tables and plots."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ccox.errors import CcoxError
from ccox.inference.fitted import Fitted
from ccox.inference.record import Record
from ccox.interface.inherited import StatsmodelsResults
from ccox.io.tables import as_frame
from ccox.report import curves, fits
from ccox.report.document import Block, Table
from ccox.report.forest import forest
from ccox.report.summary import Report, Summarised


class Display(Summarised, StatsmodelsResults):
    """Tables and plots. The rest of the results class supplies what is declared here."""

    if TYPE_CHECKING:

        @property
        def _fit(self) -> Fitted: ...
        @property
        def _record(self) -> Record: ...
        @property
        def notes(self) -> list[str]: ...
        def predict_survival(
            self, newdata: Any, times: Any, alpha: float, *, alive_at: Any
        ) -> pd.DataFrame: ...

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The coefficient table: `coef`, `se`, `z`, `pvalue`, and `hr` with `lower` and `upper`.

        Examples
        --------
        >>> from ccox import ccox, load_colon
        >>> ccox("Surv(os, os_event) ~ trt", data=load_colon()).summary_frame().round(3)
              coef     se     z  pvalue     hr  lower  upper
        trt -0.359  0.106 -3.39   0.001  0.699  0.568   0.86
        """
        limits = self.conf_int(alpha)
        with np.errstate(over="ignore"):
            ratios = {
                "hr": np.exp(self.params),
                "lower": np.exp(limits[0]),
                "upper": np.exp(limits[1]),
            }
        return pd.DataFrame(
            {
                "coef": self.params,
                "se": self.bse,
                "z": self.tvalues,
                "pvalue": self.pvalues,
                **ratios,
            }
        )

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Report:
        """The fit in tables and notes, as a statsmodels ``Summary``.

        It has `as_text`, `as_html`, `as_latex`, `as_markdown` and `as_csv`. `yname` names the
        outcome, and `xname` relabels the coefficients.

        Examples
        --------
        >>> from ccox import ccox, load_colon
        >>> fit = ccox("Surv(os, os_event) ~ trt", data=load_colon())
        >>> fit.summary(title="Colon trial").as_markdown().splitlines()[0]
        '**Colon trial**'
        """
        if xname is not None and (isinstance(xname, str) or len(xname) != self.df_model):
            raise CcoxError(
                f"xname must be a list of {self.df_model} labels, one for each coefficient."
            )
        record = self._record
        facts = ({} if yname is None else {"Outcome": yname}) | record.facts
        facts["Log-likelihood"] = f"{self.llf:.2f} (AIC {self.aic:.2f}, BIC {self.bic:.2f})"
        facts |= {} if self.converged else {"Converged": "NO: see the notes"}
        blocks: list[Block] = [
            Table(list(facts.items())),
            fits.coefficient_table(self.summary_frame(alpha), alpha, xname and list(xname)),
            fits.tests_table(record.tests, self.df_model),
            fits.notes_block(self.notes),
        ]
        return Report(record.title if title is None else title, blocks)

    def plot_forest(self, ax: Any = None, *, alpha: float = 0.05) -> Any:
        """Draw the hazard ratios with their intervals, and return the axes.

        Examples
        --------
        >>> from ccox import ccox, load_colon
        >>> ax = ccox("Surv(os, os_event) ~ rx + node4", data=load_colon()).plot_forest()
        """
        return forest(self.summary_frame(alpha), alpha, ax)

    def plot_survival(
        self,
        newdata: Any,
        times: Any = None,
        ax: Any = None,
        *,
        alpha: float = 0.05,
        alive_at: float | None = None,
        labels: Sequence[str] | None = None,
    ) -> Any:
        """Draw `predict_survival` for a few patients, and return the axes.

        Without `labels`, the curves are named by `newdata`'s index if that is text, and
        otherwise by the values in which the patients differ.

        Examples
        --------
        >>> from ccox import ccox, load_colon
        >>> fit = ccox("Surv(os, os_event) ~ trt", data=load_colon())
        >>> ax = fit.plot_survival({"trt": [0, 1]}, labels=["Control", "Lev+5FU"])
        """
        frame, encoder = as_frame(newdata, "newdata"), self._fit.dataset.encoder
        labels = curves.patient_labels(frame, encoder, labels)
        table = self.predict_survival(frame, times, alpha, alive_at=alive_at)
        return curves.survival_plot(table, labels, encoder.formula.outcome.stop.label, alpha, ax)

    def plot_ph(
        self, terms: str | Sequence[str] | None = None, ax: Any = None, *, transform: str = "km"
    ) -> Any:
        """Draw scaled Schoenfeld residuals over time, a panel for each coefficient of `terms`.

        Under proportional hazards the smooth is flat. Returns the axes, or an array of them.

        Examples
        --------
        >>> from ccox import ccox, load_colon
        >>> ax = ccox("Surv(os, os_event) ~ trt + node4", data=load_colon()).plot_ph("node4")
        """
        return curves.schoenfeld_plot(self._fit, terms, transform, ax)
