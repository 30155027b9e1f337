"""The members of a fit that test it and check it."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from ccox.errors import CcoxError
from ccox.estimators.timed.problem import OverTime
from ccox.inference import hypotheses, nesting
from ccox.inference.changing import concordance_over_time
from ccox.inference.concordance import fitted_concordance
from ccox.inference.fitted import Fitted
from ccox.inference.residuals import residuals
from ccox.interface.editing import split_outside
from ccox.interface.groups import groups


class Checks:
    """Likelihood-ratio tests, proportional hazards, concordance and residuals."""

    model: Any

    if TYPE_CHECKING:

        @property
        def _fit(self) -> Fitted: ...
        @property
        def llnull(self) -> float: ...

    @cached_property
    def concordance(self) -> float:
        """Harrell's C of the linear predictor, among the fit's own rows."""
        problem = self._fit.problem
        if isinstance(problem, OverTime):
            return concordance_over_time(problem.risks(self._fit.params))
        return fitted_concordance(problem, self._fit.params)

    def compare_lr_test(self, smaller: "Checks") -> tuple[float, float, int]:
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
        if not isinstance(smaller, Checks):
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

    def drop1(self) -> pd.DataFrame:
        """Likelihood-ratio tests as each term is left out in turn, all on this fit's rows.

        As in R, a term stays while an interaction contains it, and so has no line. `loglik` and
        `aic` are those of the model without the term.

        Examples
        --------
        >>> from ccox import ccox, load_colon
        >>> fit = ccox("Surv(os, os_event) ~ rx * sex + cens(pfs, pfs_event)", data=load_colon())
        >>> fit.drop1()["df"].to_dict()
        {'cens(pfs, pfs_event)': 1, 'rx:sex': 2}
        """
        factors = {term: set(split_outside(term, ":")) for term in self.model._terms}
        outer = [t for t, own in factors.items() if not any(own < f for f in factors.values())]
        return hypotheses.drop_each(self._fit, outer)

    def test_ph(self, transform: str = "km") -> pd.DataFrame:
        """Test proportional hazards for each term and globally, as R's ``cox.zph`` does.

        `transform` is the scale of time: ``"km"``, ``"rank"``, ``"identity"`` or ``"log"``.

        If it rejects for `x`, let that effect change with time: ``x:period(1, 3)`` in the formula
        gives one up to time 1, one from 1 to 3, and one after, for a ``cens()`` term too; and
        ``tt(x)`` with ``tt=lambda x, t: x * np.log(t)`` gives a smooth trend. For a factor whose
        own effect is not wanted, use ``strata(x)``.

        Examples
        --------
        >>> from ccox import ccox, load_colon
        >>> list(ccox("Surv(os, os_event) ~ rx + age", data=load_colon()).test_ph().index)
        ['rx', 'age', 'GLOBAL']
        """
        return hypotheses.proportional_hazards(self._fit, transform)

    def residuals(
        self, kind: str = "martingale", *, collapse: Any = None
    ) -> pd.Series | pd.DataFrame:
        """Residuals on the data's index, as R defines them.

        Parameters
        ----------
        kind : str
            ``"martingale"`` or ``"deviance"`` (a Series); ``"score"``, ``"dfbeta"`` or
            ``"dfbetas"``, which is dfbeta in model-based standard errors (a column for each
            coefficient); or ``"schoenfeld"`` or ``"scaled-schoenfeld"`` (likewise, for rows with
            an event). Only dfbeta and dfbetas are multiplied by the case weight.
        collapse : True, column name or array, optional
            Sum within each value of this, or with True within each subject: the fit's `id`, or
            else its ``cluster()``.

        Examples
        --------
        >>> from ccox import ccox, load_colon
        >>> fit = ccox("Surv(os, os_event) ~ rx", data=load_colon())
        >>> fit.residuals("schoenfeld").shape, fit.residuals("dfbetas", collapse="sex").shape
        ((452, 2), (2, 2))
        """
        if collapse is None or collapse is False:
            return residuals(self._fit, kind)
        return residuals(self._fit, kind, groups(self._fit, self.model._call, collapse))
