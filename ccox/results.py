"""The results of a fit. The work is done in `inference` and `report`."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from ccox.errors import CcoxError, check_choice
from ccox.inference import hypotheses, nesting, prediction
from ccox.inference.concordance import concordance
from ccox.inference.fitted import Fitted
from ccox.inference.record import Record, make_notes, make_record
from ccox.inference.residuals import residuals
from ccox.interface.covariate import CovariateChecks
from ccox.interface.display import Display
from ccox.interface.inherited import StatsmodelsResults
from ccox.io.tables import as_frame
from ccox.saving import formats


class CensoredCoxResults(CovariateChecks, Display):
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

    @cached_property
    def concordance(self) -> float:
        """Harrell's C of the linear predictor, among the fit's own rows."""
        problem = self._fit.problem
        log_risk = problem.log_risk(self._fit.params, problem.design.predictors)
        return concordance(problem.sets, log_risk[problem.rows])

    def compare_lr_test(self, smaller: "CensoredCoxResults") -> tuple[float, float, int]:
        """The likelihood-ratio test against a nested fit: statistic, p-value and df.

        It is refused unless both fits have the same rows, estimator and curve.

        Examples
        --------
        >>> from ccox import ccox, load_colon
        >>> larger = ccox("Surv(os, os_event) ~ rx + age", data=load_colon())
        >>> smaller = ccox("Surv(os, os_event) ~ age", data=load_colon())
        >>> statistic, p, df = larger.compare_lr_test(smaller)
        >>> round(statistic, 1), df
        (12.3, 2)
        """
        if not isinstance(smaller, CensoredCoxResults):
            raise CcoxError(
                f"compare_lr_test() needs another ccox fit; got {type(smaller).__name__}."
            )
        return nesting.likelihood_ratio(self._fit, smaller._fit)

    def anova(self) -> pd.DataFrame:
        """Likelihood-ratio tests as each term is added in turn, all on this fit's rows.

        Examples
        --------
        >>> from ccox import ccox, load_colon
        >>> fit = ccox("Surv(os, os_event) ~ rx + cens(pfs, pfs_event)", data=load_colon())
        >>> fit.anova()["df"].to_dict()
        {'rx': 2, 'cens(pfs, pfs_event)': 1}
        """
        return hypotheses.anova(self._fit, self.llnull)

    def test_ph(self, transform: str = "km") -> pd.DataFrame:
        """Test proportional hazards for each term and globally, as R's ``cox.zph`` does.

        `transform` is the scale of time: ``"km"``, ``"rank"``, ``"identity"`` or ``"log"``.

        Examples
        --------
        >>> from ccox import ccox, load_colon
        >>> list(ccox("Surv(os, os_event) ~ rx + age", data=load_colon()).test_ph().index)
        ['rx', 'age', 'GLOBAL']
        """
        return hypotheses.proportional_hazards(self._fit, transform)

    def residuals(self, kind: str = "martingale") -> pd.Series | pd.DataFrame:
        """Residuals on the data's index, as R defines them.

        `kind` is ``"martingale"`` or ``"deviance"`` (a Series); ``"score"`` or ``"dfbeta"`` (a
        column for each coefficient); or ``"schoenfeld"`` or ``"scaled-schoenfeld"`` (likewise,
        for rows with an event). Only dfbeta is multiplied by the case weight.

        Examples
        --------
        >>> from ccox import ccox, load_colon
        >>> ccox("Surv(os, os_event) ~ rx", data=load_colon()).residuals("schoenfeld").shape
        (452, 2)
        """
        return residuals(self._fit, kind)

    def _patients(self, newdata: Any, *, curves: bool = True) -> prediction.Patients:
        frame = None if newdata is None else as_frame(newdata, "newdata")
        return prediction.patients(self._fit, frame, curves=curves)

    def predict(self, newdata: Any = None, which: str = "linear") -> pd.Series:
        """The uncentred linear predictor, or with ``which="risk"`` its exponential.

        `newdata` needs no outcome, and its covariate may be censored. By default it is the
        fit's own rows. A row that cannot be used gives NaN and a warning.

        Examples
        --------
        >>> from ccox import ccox, load_colon
        >>> fit = ccox("Surv(os, os_event) ~ cens(pfs, pfs_event) + trt", data=load_colon())
        >>> fit.predict({"pfs": [1, 1], "pfs_event": [1, 0], "trt": [0, 0]}).round(2).tolist()
        [-0.75, -1.59]
        """
        check_choice("which", which, ("linear", "risk"))
        new = self._patients(newdata, curves=False)
        values = new.scatter(new.log_risk)
        return pd.Series(np.exp(values) if which == "risk" else values, new.index, name=which)

    def predict_survival(
        self,
        newdata: Any = None,
        times: Any = None,
        alpha: float = 0.05,
        *,
        alive_at: float | None = None,
    ) -> pd.DataFrame:
        """Survival curves, with limits computed on the log scale as in R.

        Parameters
        ----------
        newdata : table, optional
            As in `predict`.
        times : array, optional
            By default zero and every event time.
        alpha : float
            One minus the confidence level.
        alive_at : float, optional
            Give survival among those alive at this time.

        Returns
        -------
        pandas.DataFrame
            `row` (the label in `newdata`), `time`, `survival`, `std_err`, `lower`, `upper`.

        Examples
        --------
        >>> from ccox import ccox, load_colon
        >>> fit = ccox("Surv(os, os_event) ~ trt", data=load_colon())
        >>> fit.predict_survival({"trt": [0, 1]}, times=[5])["survival"].round(2).tolist()
        [0.53, 0.64]
        """
        return prediction.survival(self._fit, self._patients(newdata), times, alpha, alive_at)

    def predict_median(
        self, newdata: Any = None, alpha: float = 0.05, *, alive_at: float | None = None
    ) -> pd.DataFrame:
        """`median` survival time, with `lower` and `upper`; NaN where a curve stays above a half.

        Examples
        --------
        >>> from ccox import ccox, load_colon
        >>> fit = ccox("Surv(os, os_event) ~ node4", data=load_colon())
        >>> fit.predict_median({"node4": 1})["median"].round(1).tolist()
        [2.7]
        """
        return prediction.median(self._fit, self._patients(newdata), alpha, alive_at)

    def baseline_hazard(self) -> pd.DataFrame:
        """`hazard`, `cumulative_hazard` and `survival` at each event `time`, by any `stratum`.

        They are for a design row of zeros, as with R's ``basehaz(fit, centered=FALSE)``.

        Examples
        --------
        >>> from ccox import ccox, load_colon
        >>> fit = ccox("Surv(os, os_event) ~ trt + strata(sex)", data=load_colon())
        >>> sorted(set(fit.baseline_hazard()["stratum"]))
        ['sex=0', 'sex=1']
        """
        return prediction.baseline_hazard(self._fit)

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
        bare.__setstate__(formats.without_data(self.__getstate__()))
        return bare

    def __getstate__(self) -> dict[str, Any]:
        estimates = formats.dump_estimates(self._solution, self._cov, self._record, self.notes)
        return (
            self.model.__getstate__() | estimates | {"nobs": self.nobs, "n_events": self.n_events}
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        from ccox import CensoredCox  # the model's module imports this one

        model = CensoredCox.__new__(CensoredCox)
        model.__setstate__(state)
        solution, cov, record, notes = formats.load_estimates(state)
        StatsmodelsResults.__init__(self, model, solution, cov, state["nobs"], state["n_events"])
        self._record, self.notes = record, notes


# Pickles name a class by its module, and only this one is sure to last.
CensoredCoxResults.__module__ = "ccox"
