"""The members of a fit that make its tables and plots."""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ccox.errors import CcoxError, check_choice
from ccox.formula.reading.syntax import Formula, parse_formula
from ccox.inference.fitted import Fitted
from ccox.inference.record import Record
from ccox.interface.inherited import StatsmodelsResults
from ccox.io.tables import as_frame
from ccox.report import curves, fits, journal, methods
from ccox.report.document import Block, Figure, Table, percent
from ccox.report.forest import model_forest
from ccox.report.labels import Labels
from ccox.report.lines import coefficient_words, labels_for, lines_of
from ccox.report.outline import Outline, outline_from_names, outline_of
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

    @property
    def _formula(self) -> Formula:
        return parse_formula(self.model.formula)

    @cached_property
    def _outline(self) -> Outline:
        if self.model._data is not None:
            return outline_of(self._fit)
        total = [self.nobs, self.n_events]
        return outline_from_names(self._formula, self.model.exog_names, self.model._terms, total)

    def _labels(self, labels: Any) -> Labels:
        """The `labels` argument, checked. One that has been is passed on as it is."""
        if isinstance(labels, Labels):
            return labels
        return labels_for(labels, [self._outline], [self._formula])

    def _estimates(self, alpha: float) -> journal.Estimates:
        return journal.Estimates(self.summary_frame(alpha), self._cov.matrix, self.converged)

    def _sentences(self, words: Labels, alpha: float) -> list[str]:
        options, outline = self.model._options, self._outline
        patients = outline["total"][0] if outline["unit"] == "Patients" else None
        sentences = [
            *methods.model_sentences(self._formula, words),
            *methods.covariate_sentences(self._formula, options, words),
            methods.rows_sentence(self.nobs, self.n_events, patients),
            *methods.dropped_sentence(self._record.facts),
            *methods.weights_sentence(self._record.facts),
            *methods.inference_sentences(options, self._cov.description, alpha),
            "" if self.converged else "The fit did not converge.",
        ]
        return list(filter(None, sentences))

    def _methods(self, labels: Any = None, alpha: float = 0.05) -> str:
        return " ".join(self._sentences(self._labels(labels), alpha))

    def _small_print(self, words: Labels, yname: str | None = None) -> list[str]:
        """What the journal's table must say of this fit, beneath it."""
        facts = self._record.facts
        said = [
            "" if self.converged else "THE FIT DID NOT CONVERGE: see the notes.",
            f"Outcome: {yname or words.factor(self._formula.outcome.stop.text)}.",
            *methods.dropped_sentence(facts),
            *methods.weights_sentence(facts),
            *methods.strata_sentence(self._formula, words),
            f"Estimator: {facts['Estimator']}." if "Estimator" in facts else "",
            f"Standard errors: {self._cov.description}.",
        ]
        return list(filter(None, said))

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
        *,
        labels: Mapping[str, Any] | None = None,
        style: str = "default",
    ) -> Report:
        """The fit in tables and notes, as a statsmodels ``Summary``.

        It has `save`, `as_text`, `as_html`, `as_latex`, `as_markdown` and `as_csv`.

        Parameters
        ----------
        yname, xname, title : optional
            A name for the outcome, a list of names for the coefficients, and a title.
        alpha : float
            One minus the confidence level.
        labels : dict, optional
            Your words for columns and their levels, as in
            ``{"age": "Age, years", "sex": ("Sex", {0: "Female", 1: "Male"})}``.
        style : {"default", "journal"}
            The journal's table has a heading and a reference row for each factor, patients and
            events, and each hazard ratio in one cell with its interval.

        Examples
        --------
        >>> from ccox import ccox, load_colon
        >>> fit = ccox("Surv(os, os_event) ~ rx", data=load_colon())
        >>> table = fit.summary(style="journal", labels={"rx": "Treatment"}).as_text()
        >>> print(*table.splitlines()[5:8], sep="\\n")
          Obs           315     168         Reference
          Lev           310     161  0.97 (0.78–1.21)  0.809
          Lev+5FU       304     123  0.69 (0.55–0.87)  0.002
        """
        check_choice("style", style, journal.STYLES)
        if xname is not None and (isinstance(xname, str) or len(xname) != self.df_model):
            raise CcoxError(
                f"xname must be a list of {self.df_model} labels, one for each coefficient."
            )
        # The outline takes passes over the rows, which a plain printed summary can do without.
        words = None if labels is None and style == "default" else self._labels(labels)
        names = None if xname is None else list(map(str, xname))
        if names is not None:
            words = self._labels(words).renaming(
                dict(zip(self.model.exog_names, names, strict=True))
            )
        if style == "journal":
            blocks = self._journal(self._labels(words), alpha, yname)
        else:
            names = names or (words and coefficient_words(self._outline, words))
            blocks = self._tables(names, alpha, yname)
        blocks += [fits.notes_block(self.notes), *self._figures(words, alpha)]
        title = self._record.title if title is None else title
        return Report(title, blocks, methods=partial(self._methods, words, alpha))

    def _tables(self, names: list[str] | None, alpha: float, yname: str | None) -> list[Block]:
        facts = ({} if yname is None else {"Outcome": yname}) | self._record.facts
        facts["Log-likelihood"] = f"{self.llf:.2f} (AIC {self.aic:.2f}, BIC {self.bic:.2f})"
        facts |= {} if self.converged else {"Converged": "NO: see the notes"}
        return [
            Table(list(facts.items())),
            fits.coefficient_table(self.summary_frame(alpha), alpha, names),
            fits.tests_table(self._record.tests, self.df_model),
        ]

    def _journal(self, words: Labels, alpha: float, yname: str | None) -> list[Block]:
        lines = lines_of(self._outline, words)
        if not lines:
            raise CcoxError(
                'A model with no covariates has no hazard ratios. Remove style="journal".'
            )
        said = [*self._small_print(words, yname), *journal.explanations(lines, [self._outline])]
        unit, footnote = self._outline["unit"], " ".join(said)
        return [journal.journal_table(lines, self._estimates(alpha), unit, alpha, footnote)]

    def _figures(self, words: Labels | None, alpha: float) -> list[Figure]:
        caption = f"Hazard ratios with {percent(1 - alpha)} confidence intervals."
        draw = partial(self.plot_forest, alpha=alpha, labels=words)
        return [Figure(caption, draw)] if self.df_model else []

    def plot_forest(self, ax: Any = None, *, alpha: float = 0.05, labels: Any = None) -> Any:
        """Draw the hazard ratios beside the journal's table, and return the axes.

        `labels` gives your words for columns and levels, as in `summary`.

        Examples
        --------
        >>> from ccox import ccox, load_colon
        >>> fit = ccox("Surv(os, os_event) ~ rx + node4", data=load_colon())
        >>> ax = fit.plot_forest(labels={"rx": "Treatment", "node4": "More than four nodes"})
        """
        lines = lines_of(self._outline, self._labels(labels))
        return model_forest(lines, self._estimates(alpha), self._outline["unit"], alpha, ax)

    def plot_survival(
        self,
        newdata: Any,
        times: Any = None,
        ax: Any = None,
        *,
        alpha: float = 0.05,
        alive_at: float | None = None,
        labels: Sequence[str] | Mapping[str, Any] | None = None,
    ) -> Any:
        """Draw `predict_survival` for a few patients, and return the axes.

        A list of `labels` names the curves. Otherwise they are named by `newdata`'s index if that
        is text, or by the values in which the patients differ, in the words of a dict of `labels`.

        Examples
        --------
        >>> from ccox import ccox, load_colon
        >>> fit = ccox("Surv(os, os_event) ~ trt", data=load_colon())
        >>> ax = fit.plot_survival({"trt": [0, 1]}, labels=["Control", "Lev+5FU"])
        """
        frame, encoder = as_frame(newdata, "newdata"), self._fit.dataset.encoder
        words = self._labels(labels if isinstance(labels, Mapping) else None)
        listed = None if isinstance(labels, Mapping) else labels
        names = curves.patient_labels(frame, encoder, listed, words)
        table = self.predict_survival(frame, times, alpha, alive_at=alive_at)
        return curves.survival_plot(
            table, names, words.time(encoder.formula.outcome.stop.text), alpha, ax
        )

    def plot_ph(
        self,
        terms: str | Sequence[str] | None = None,
        ax: Any = None,
        *,
        transform: str = "km",
        labels: Mapping[str, Any] | None = None,
    ) -> Any:
        """Draw scaled Schoenfeld residuals over time, a panel for each coefficient of `terms`.

        Under proportional hazards the smooth is flat. Outlying residuals are drawn as triangles
        at the edge, and still count in the smooth. Returns the axes, or an array of them.

        Examples
        --------
        >>> from ccox import ccox, load_colon
        >>> ax = ccox("Surv(os, os_event) ~ trt + node4", data=load_colon()).plot_ph("node4")
        """
        words = self._labels(labels)
        titles, time = coefficient_words(self._outline, words), self._formula.outcome.stop.text
        return curves.schoenfeld_plot(self._fit, terms, transform, titles, words.time(time), ax)
