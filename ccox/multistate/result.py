"""The result of `illness_death`: its fits, predictions, summary and plot."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ccox.errors import check_choice, check_share
from ccox.formula.reading.syntax import Term
from ccox.multistate import plots, wording
from ccox.multistate.cohort import Cohort
from ccox.multistate.forecast import ALIVE, CLEAR, ILL, Forecaster
from ccox.multistate.newdata import forecast
from ccox.multistate.transitions import TITLES
from ccox.report import methods
from ccox.report.document import Block, Figure, Prose, Table
from ccox.report.fits import notes_block
from ccox.report.journal import STYLES
from ccox.report.labels import Labels
from ccox.report.several import pooled_notes
from ccox.report.summary import Report, Summarised
from ccox.results import CensoredCoxResults


@dataclass(frozen=True, repr=False, eq=False)
class IllnessDeath(Summarised):
    """What `illness_death` returns."""

    _cohort: Cohort
    _model: Forecaster
    _treatment: Term | None
    _alpha: float

    @property
    def fits(self) -> dict[str, CensoredCoxResults | None]:
        """The Cox fits of "progression", "death_without_progression" and
        "death_after_progression". A transition that nobody made is None."""
        return {name: each.fit for name, each in zip(TITLES, self._model.transitions, strict=True)}

    @property
    def clock(self) -> str:
        """ "reset" or "forward"."""
        return self._model.clock

    @property
    def _doubts(self) -> list[str]:
        return [each.doubt for each in self._model.transitions if each.doubt]

    @property
    def _cautions(self) -> list[str]:
        """Those about the transitions themselves."""
        return self._doubts + [each.note for each in self._model.transitions if each.note]

    @property
    def notes(self) -> list[str]:
        """The cautions that the summary prints."""
        cohort, history = self._cohort, self._cohort.history
        fits = {TITLES[name].lower(): fit for name, fit in self.fits.items() if fit is not None}
        notes = [*cohort.dataset.doubts, *history.doubts, *self._cautions, *history.notes]
        notes += wording.design_notes(cohort) + pooled_notes(fits)
        return list(dict.fromkeys(notes))

    def predict_survival(
        self, newdata: Any, times: Any = None, alive_at: Any = None, *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Survival for patients who are alive, from what is known of their progression.

        Parameters
        ----------
        newdata : table
            The covariates, and the columns of ``cens()``: an event is a progression at that time,
            and a censored time means clear until then. Without those columns, patients at entry.
        times : array, optional
            From entry. By default zero and up to 500 event times.
        alive_at : float, array or column name, optional
            The time of prediction. Whatever `newdata` says of later times is not used. By
            default each patient's own time in ``cens()``.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        pandas.DataFrame
            `row` (the label in `newdata`), `time`, `survival`, `std_err`, `lower`, `upper`.

        Examples
        --------
        >>> from ccox import illness_death, load_colon
        >>> model = illness_death("Surv(os, os_event) ~ cens(pfs, pfs_event) + trt", load_colon())
        >>> patients = {"pfs": [2, 1.5], "pfs_event": [0, 1], "trt": 1}
        >>> model.predict_survival(patients, [5], alive_at=2)["survival"].round(2).tolist()
        [0.9, 0.1]
        """
        check_share("alpha", alpha)
        made = forecast(self._cohort, self._model, newdata, times, alive_at, errors=True)
        lower, upper = made.limits(ALIVE, alpha)
        error = np.sqrt(made.variances[ALIVE].clip(0))
        return made.table(
            {"survival": made.chances[ALIVE], "std_err": error, "lower": lower, "upper": upper}
        )

    def predict_states(
        self, newdata: Any, times: Any = None, alive_at: Any = None, *, alpha: float | None = None
    ) -> pd.DataFrame:
        """The chances of being `progression_free`, alive and `progressed`, and `dead`.

        The arguments, and the columns `row` and `time`, are those of `predict_survival`. With
        `alpha`, each state also has limits, in columns ending ``_lower`` and ``_upper``.

        Examples
        --------
        >>> from ccox import illness_death, load_colon
        >>> model = illness_death("Surv(os, os_event) ~ cens(pfs, pfs_event) + trt", load_colon())
        >>> model.predict_states({"trt": [0, 1]}, times=[5]).round(2)
           row  time  progression_free  progressed  dead
        0    0   5.0              0.43        0.09  0.48
        1    1   5.0              0.59        0.04  0.36
        """
        if alpha is not None:
            check_share("alpha", alpha)
        made = forecast(self._cohort, self._model, newdata, times, alive_at, alpha is not None)
        states = {"progression_free": CLEAR, "progressed": ILL}
        columns = {name: made.chances[state] for name, state in states.items()}
        columns["dead"] = 1 - made.chances[ALIVE]
        if alpha is not None:
            limits = {name: made.limits(state, alpha) for name, state in states.items()}
            lower, upper = made.limits(ALIVE, alpha)
            for name, pair in (limits | {"dead": (1 - upper, 1 - lower)}).items():
                columns[f"{name}_lower"], columns[f"{name}_upper"] = pair
        return made.table(columns)

    def _words(self, labels: Any) -> Labels:
        return self._cohort.words(labels, self.fits.values())

    def _table(self, words: Labels, style: str, only_treatment: bool = False) -> Table:
        term = self._treatment if only_treatment else None
        return wording.transitions_table(self._model, words, self._alpha, style, term)

    def _reading(self, words: Labels, only_treatment: bool = False) -> list[str]:
        cohort, term, alpha = self._cohort, self._treatment, self._alpha
        return wording.where_it_acts(cohort, self._model, term, words, alpha, not only_treatment)

    def _sentences(self, words: Labels) -> list[str]:
        return wording.model_sentences(self._cohort, self._model, words)

    def _methods(self, words: Labels) -> str:
        cohort, fits = self._cohort, [fit for fit in self.fits.values() if fit is not None]
        sentences = [*self._sentences(words), *methods.strata_sentence(cohort.formula, words)]
        sentences += [wording.HISTORY, *methods.dropped_sentence(cohort.dropped)]
        for fit in fits[:1]:
            errors = fit._cov.description
            sentences += methods.inference_sentences(fit.model._options, errors, self._alpha)
        return " ".join(sentences)

    def _figure(self, words: Labels) -> Figure:
        caption = "The chance of each state over time, from the illness–death model."
        return Figure(caption, partial(self.plot, labels=words))

    def summary(self, *, labels: Any = None, style: str = "default") -> Report:
        """Each covariate's effect on each transition, and where treatment acts.

        `labels` and `style` are as for a fit.
        """
        check_choice("style", style, STYLES)
        words = self._words(labels)
        blocks: list[Block] = [
            Table(wording.facts(self._cohort, self._model)),
            self._table(words, style),
            self._figure(words),
            Prose("Reading", self._reading(words)),
            notes_block(self.notes),
        ]
        return Report("Illness–death model", blocks, methods=partial(self._methods, words))

    def plot(self, ax: Any = None, *, by: str | None = None, labels: Any = None) -> Any:
        """Stack the chance of each state over time, in a panel for each level of the column `by`.

        That is by default the treatment, or else the first covariate with at most four values.
        A panel averages the predictions for its own patients. Returns the axes, or an array.
        """
        cohort, words = self._cohort, self._words(labels)
        return plots.states_plot(cohort, self._model, by, self._treatment, words, ax)
