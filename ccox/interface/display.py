"""The members of a fit that make its tables."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from ccox.core.arrays import Array
from ccox.errors import CcoxError, check_choice, check_share
from ccox.inference.record import Record
from ccox.interface.plots import Plots
from ccox.report import fits, journal, methods
from ccox.report.document import Block, Table
from ccox.report.labels import Labels
from ccox.report.lines import coefficient_words, lines_of
from ccox.report.summary import Report, Summarised


class Display(Summarised, Plots):
    """Tables. The rest of the results class supplies what is declared here."""

    if TYPE_CHECKING:

        @property
        def _record(self) -> Record: ...
        @property
        def notes(self) -> list[str]: ...

    def _sentences(self, words: Labels, alpha: float) -> list[str]:
        options, outline = self.model._options, self._outline
        patients = outline["total"][0] if outline["unit"] == "Patients" else None
        sentences = [
            *methods.model_sentences(self._formula, outline, words),
            *methods.covariate_sentences(self._formula, options, words),
            *methods.missing_sentence(self._record.facts),
            methods.rows_sentence(self.nobs, self.n_events, patients),
            *methods.censoring_sentence(self._formula, self._record.facts, words),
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
            f"Outcome: {yname or words.outcome(self._formula.outcome.stop.text)}.",
            *methods.censoring_sentence(self._formula, facts, words),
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
        return pd.DataFrame(self._columns(alpha), self._index)

    def _columns(self, alpha: float) -> dict[str, Array]:
        """As arrays: a printed summary would spend most of its time making Series."""
        check_share("alpha", alpha)
        coef, se, z = self._solution.params, self._errors, self._z
        with np.errstate(over="ignore"):
            hr, lower, upper = np.exp(coef + ndtri(alpha / 2) * np.array([0 * coef, se, -se]))
        tests = {"coef": coef, "se": se, "z": z, "pvalue": 2 * ndtr(-np.abs(z))}
        return tests | {"hr": hr, "lower": lower, "upper": upper}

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
            if names is None and words is not None:
                names = coefficient_words(self._outline, words)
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
            fits.coefficient_table(self._columns(alpha), alpha, names or self.model.exog_names),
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
