"""The members that results inherit from statsmodels, made right for a Cox model."""

from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.base.model import GenericLikelihoodModelResults, LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from ccox.core.arrays import Array
from ccox.core.options import Resampling
from ccox.errors import CcoxError, NotApplicableError, check_share, suggest, warn
from ccox.inference.bootstrap import Model, bootstrap
from ccox.inference.constraints import parse_constraints
from ccox.inference.variance import Covariance
from ccox.likelihood.newton import Solution, invert


def _frame(matrix: Array, names: list[str]) -> pd.DataFrame:
    return pd.DataFrame(matrix, names, names, copy=True)


class StatsmodelsResults(GenericLikelihoodModelResults):
    """Estimates and Wald inference. None of it needs the patients' rows, except as marked."""

    k_constant, scale = 0, 1.0

    def __init__(
        self, model: Any, solution: Solution, cov: Covariance, nobs: int, n_events: int
    ) -> None:
        self.model, self._solution, self._cov = model, solution, cov
        self.nobs, self.n_events, self.cov_type = nobs, n_events, cov.kind
        self.converged = not solution.trouble
        self.df_model, self.df_resid = model.df_model, model.df_resid
        self.mle_retvals = {"converged": self.converged, "iterations": solution.iterations}

    def _series(self, values: Array) -> pd.Series:
        return pd.Series(values, self._index, dtype=float, copy=True)

    @cached_property
    def _index(self) -> pd.Index:
        return pd.Index(self.model.exog_names)

    @property
    def params(self) -> pd.Series:
        """The coefficients: log hazard ratios."""
        return self._series(self._solution.params)

    @property
    def bse(self) -> pd.Series:
        """Their standard errors."""
        return self._series(np.sqrt(self._cov.matrix.diagonal()))

    @property
    def tvalues(self) -> pd.Series:
        """Wald z statistics."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values from the normal distribution."""
        return self._series(2 * stats.norm.sf(np.abs(self.tvalues)))

    @property
    def llf(self) -> float:
        """The maximised log partial likelihood; the full likelihood for the joint estimator."""
        return self._solution.loglik

    @property
    def df_modelwc(self) -> int:
        """The number of coefficients: there is no constant to add."""
        return self.df_model

    @property
    def aic(self) -> float:
        """−2 llf + 2 p."""
        return -2 * self.llf + 2 * self.df_model

    @property
    def bic(self) -> float:
        """−2 llf + p log(events), as in R."""
        return -2 * self.llf + float(np.log(self.n_events)) * self.df_model

    @property
    def endog(self) -> Array | None:
        """As the model's."""
        return self.model.endog

    @property
    def exog(self) -> Array | None:
        """As the model's."""
        return self.model.exog

    @property
    def use_t(self) -> bool:
        """Always False: inference is by the normal and chi-square distributions."""
        return False

    @use_t.setter
    def use_t(self, value: bool) -> None:
        if value:
            raise NotApplicableError(
                "use_t does not apply to a Cox model, whose tests are asymptotic."
            )

    @property
    def normalized_cov_params(self) -> pd.DataFrame:
        """The inverse of the information, whatever `cov_type` is."""
        return _frame(invert(self._solution.information), self.model.exog_names)

    @property
    def hessv(self) -> Array:
        """The Hessian at the estimate."""
        return -self._solution.information

    @property
    def score_obsv(self) -> Array:
        """Weighted score residuals at the estimate. Needs the rows, as do the four below."""
        return self.model.score_obs(self._solution.params)

    @property
    def covjac(self) -> Array:
        """The inverse of the outer product of `score_obsv`."""
        scores = self.score_obsv
        return invert(scores.T @ scores)

    @property
    def covjhj(self) -> Array:
        """The sandwich covariance, with each row independent."""
        influence = self.score_obsv @ invert(self._solution.information)
        return influence.T @ influence

    @property
    def bsejac(self) -> Array:
        """Standard errors from `covjac`."""
        return np.sqrt(self.covjac.diagonal())

    @property
    def bsejhj(self) -> Array:
        """Standard errors from `covjhj`."""
        return np.sqrt(self.covjhj.diagonal())

    def _on_arrays(self) -> LikelihoodModelResults:
        """statsmodels' own tests want bare arrays."""
        plain = LikelihoodModelResults(self.model, self._solution.params, self._cov.matrix)
        plain.df_resid = self.df_resid
        return plain

    def cov_params(self, *args: Any, **kwargs: Any) -> Any:
        """The coefficients' covariance as a DataFrame; with arguments, as in statsmodels."""
        if args or kwargs:
            return self._on_arrays().cov_params(*args, **kwargs)
        return _frame(self._cov.matrix, self.model.exog_names)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals for the coefficients, in columns 0 and 1."""
        check_share("alpha", alpha)
        margin = stats.norm.isf(alpha / 2) * self.bse
        return pd.DataFrame({0: self.params - margin, 1: self.params + margin})

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        """A z test of each linear hypothesis, written with the coefficients' names.

        Examples
        --------
        >>> from ccox import ccox, load_colon
        >>> fit = ccox("Surv(os, os_event) ~ rx", data=load_colon())
        >>> round(float(fit.t_test("rx[T.Lev+5FU] = rx[T.Lev]").pvalue), 3)
        0.004
        """
        constraints = parse_constraints(r_matrix, self.model.exog_names, self.model._terms)
        cov = None if cov_p is None else np.asarray(cov_p)
        return self._on_arrays().t_test(constraints, cov_p=cov, use_t=use_t)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> ContrastResults:
        """A joint chi-square test of linear hypotheses, written with the coefficients' names.

        Examples
        --------
        >>> from ccox import ccox, load_colon
        >>> fit = ccox("Surv(os, os_event) ~ cens(pfs, pfs_event) + trt", data=load_colon())
        >>> round(float(fit.wald_test("trt = 0").pvalue), 3)
        0.008
        """
        matrix, values = parse_constraints(r_matrix, self.model.exog_names, self.model._terms)
        cov = self._cov.matrix if cov_p is None else np.asarray(cov_p)
        if np.isnan(cov).any():
            raise CcoxError(
                "This fit has no standard errors, so nothing can be tested. See its notes."
            )
        if invcov is None:
            # statsmodels takes a pseudo-inverse, which would drop a coefficient in tiny units.
            scale = np.sqrt(((matrix @ cov) * matrix).sum(axis=1))
            matrix, values = matrix / scale[:, None], values / scale
        return self._on_arrays().wald_test(
            (matrix, values), cov, invcov, use_f, df_constraints, scalar
        )

    def f_test(self, r_matrix: Any, cov_p: Any = None, invcov: Any = None) -> ContrastResults:
        """`wald_test` over its degrees of freedom, referred to an F distribution."""
        return self.wald_test(r_matrix, cov_p, invcov, use_f=True)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: list[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """A joint Wald test for each term, and for all terms that mention each of `combine_terms`.

        Examples
        --------
        >>> from ccox import ccox, load_colon
        >>> fit = ccox("Surv(os, os_event) ~ rx + age", data=load_colon())
        >>> fit.wald_test_terms().table["df_constraint"].to_dict()
        {'rx': 2, 'age': 1}
        """
        terms, identity = self.model._terms, np.eye(self.df_model)
        groups = [(name, [term == name for term in terms]) for name in dict.fromkeys(terms)]
        groups = [(name, rows) for name, rows in groups if sum(rows) > skip_single]
        for name in combine_terms or []:
            groups.append((name, [name in term for term in terms]))
            if not any(groups[-1][1]):
                raise CcoxError(f"No term mentions `{name}`. {suggest(name, terms)}")
        hypotheses = [(name, identity[rows]) for name, rows in groups] + list(
            extra_constraints or []
        )
        tests = [self.wald_test(matrix, scalar=scalar) for _, matrix in hypotheses]
        table = pd.DataFrame(
            [(test.statistic, test.pvalue[()], int(test.df_denom)) for test in tests],
            index=[name for name, _ in hypotheses],
            columns=["statistic", "pvalue", "df_constraint"],
        )
        return WaldTestResults(None, "chi2", None, table=table)

    @property
    def _refittable(self) -> Model:
        return self.model._dataset.design, self.model._options, self._solution.params

    def bootstrap(
        self,
        nrep: int = 100,
        *,
        seed: int | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> tuple[Array, Array, Array]:
        """The mean, standard deviation and values of the coefficients over resampled subjects.

        It needs the rows. For standard errors from it, fit with ``cov_type="bootstrap"``.
        """
        draws = bootstrap([self._refittable], Resampling(nrep, seed, n_jobs, progress))
        if len(draws.params) < 2:
            raise CcoxError(draws.failure_note()[0])
        for note in draws.failure_note():
            warn(note)
        return draws.params.mean(axis=0), draws.params.std(axis=0, ddof=1), draws.params

    def t_test_pairwise(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Does not apply. Write the contrasts for `t_test`."""
        raise NotApplicableError(
            't_test_pairwise does not apply here. Use t_test("rx[T.B] = rx[T.C]").'
        )

    def get_prediction(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Does not apply: a Cox model predicts no mean. Use `predict_survival`."""
        raise NotApplicableError(
            "get_prediction does not apply to a Cox model. Use predict_survival()."
        )

    def get_nlfun(self, fun: Any) -> NoReturn:
        """Does not apply; statsmodels has no implementation either."""
        raise NotApplicableError(
            "get_nlfun does not apply here. Use bootstrap() for functions of params."
        )

    def initialize(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Does not apply: results cannot be changed after the fit."""
        raise NotApplicableError(
            "initialize does not apply: results cannot be changed. Refit the model."
        )
