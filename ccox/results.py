"""The results of a fit. The work is done in `inference` and `report`."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from ccox.inference.fitted import Fitted
from ccox.inference.record import Record, make_notes, make_record
from ccox.interface.checks import Checks
from ccox.interface.covariate import CovariateChecks
from ccox.interface.display import Display
from ccox.interface.inherited import StatsmodelsResults
from ccox.interface.predicting import Predicting
from ccox.interface.updating import refit
from ccox.saving import formats
from ccox.saving.plain import from_plain, to_plain


class CensoredCoxResults(Checks, Predicting, CovariateChecks, Display):
    """A fitted model, as returned by `ccox`. Anything costly is computed when first asked for.

    Attributes
    ----------
    params, bse, tvalues, pvalues : pandas.Series
        By coefficient.
    llf, llnull, aic, bic : float
        As R gives them.
    nobs, n_events : int
        The rows in the likelihood, and the events among them.
    converged : bool
        False also when a coefficient is infinite.
    dropped : pandas.Series
        Why each other row was left out.
    notes : list of str
        The cautions that the summary prints.

    Examples
    --------
    >>> from ccox import ccox, load_colon
    >>> fit = ccox("Surv(os, os_event) ~ cens(pfs, pfs_event) + trt", data=load_colon())
    >>> fit.nobs, len(fit.dropped)
    (881, 48)
    """

    #: The options of fit() that `update` repeats.
    _keywords: dict[str, Any] | None = None

    @cached_property
    def _fit(self) -> Fitted:
        self.model._problem.resume(self._solution)
        return Fitted(self.model._dataset, self.model._problem, self._solution, self._cov.matrix)

    @cached_property
    def _record(self) -> Record:
        return make_record(self._fit, self._cov)

    @cached_property
    def notes(self) -> list[str]:
        """The cautions that the summary prints."""
        return make_notes(self._fit, self._cov)

    @property
    def llnull(self) -> float:
        """The log-likelihood with every coefficient zero."""
        return self._record.null_loglik

    @property
    def dropped(self) -> pd.Series:
        """The reason for each row left out, by the data's index."""
        dropped = self._fit.dropped()
        positions = np.concatenate([np.arange(0), *dropped.values()])
        reasons = np.array(list(dropped), dtype=object).repeat(
            [len(rows) for rows in dropped.values()]
        )
        order = np.argsort(positions)
        return pd.Series(reasons[order], self._fit.dataset.index[positions[order]], name="reason")

    def update(self, formula: str | None = None, data: Any = None, **options: Any) -> Self:
        """Fit the model again with changes, as R's ``update`` does. This fit is left as it is.

        Parameters
        ----------
        formula : str, optional
            A dot stands for what was on that side, as in ``". ~ . + age"`` or ``"~ . - trt"``.
        data : table or path, optional
            By default the fit's own table, as it is now. A saved fit has none, and needs this.
        **options
            Any of `ccox`'s. The others stay as they were; None puts one back to its default.

        Examples
        --------
        >>> from ccox import ccox, load_colon
        >>> fit = ccox("Surv(os, os_event) ~ trt + sex", data=load_colon(), ties="efron")
        >>> fit.update(". ~ . - sex + age").model.formula
        'Surv(os, os_event) ~ trt + age'
        """
        return refit(self.model, self._keywords, formula, data, options)

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Write the fit to a path or a binary file, in a form that later releases will open.

        With `remove_data` the file holds no patient's row; this fit is left as it is.

        Examples
        --------
        >>> from ccox import CensoredCoxResults, ccox, load_colon
        >>> ccox("Surv(os, os_event) ~ trt", data=load_colon()).save("fit.pkl", remove_data=True)
        >>> CensoredCoxResults.load("fit.pkl").n_events
        452
        """
        formats.write(self._without_data() if remove_data else self, fname)

    @classmethod
    def load(cls, fname: Any, *, context: Mapping[str, Any] | None = None) -> Self:
        """Read a saved fit. Loading runs code, so open only files from someone you trust.

        `context` supplies any function of the formula's that could not be restored.
        """
        fit = formats.read(fname, cls)
        if context:
            fit.model._dataset.encoder.memory.constants.update(context)
        return fit

    def remove_data(self) -> None:
        """Forget the patients' rows. Summaries, Wald tests and the forest plot still work."""
        self.__dict__ = self._without_data().__dict__

    def _without_data(self) -> Self:
        bare = type(self).__new__(type(self))
        bare.__setstate__(formats.without_data(self.__getstate__(), self.model._data))
        return bare

    def __getstate__(self) -> dict[str, Any]:
        estimates = formats.dump_estimates(self._solution, self._cov, self._record, self.notes)
        rest = {"nobs": self.nobs, "n_events": self.n_events, "keywords": to_plain(self._keywords)}
        return self.model.__getstate__() | estimates | rest | {"outline": to_plain(self._outline)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        from ccox import CensoredCox  # the model's module imports this one

        model = CensoredCox.__new__(CensoredCox)
        model.__setstate__(state)
        solution, cov, record, notes = formats.load_estimates(state)
        StatsmodelsResults.__init__(self, model, solution, cov, state["nobs"], state["n_events"])
        self._record, self.notes = record, notes
        self._keywords = from_plain(state.get("keywords"))
        if "outline" in state:
            self._outline = from_plain(state["outline"])


# Pickles name a class by its module, and only this one is sure to last.
CensoredCoxResults.__module__ = "ccox"
