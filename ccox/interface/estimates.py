"""The estimates and their covariance, under the names that statsmodels gives them."""

from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.base.model import GenericLikelihoodModelResults, LikelihoodModelResults

from ccox.core.arrays import Array
from ccox.errors import CcoxError, NotApplicableError, check_share, suggest
from ccox.inference.variance import Covariance
from ccox.likelihood.newton import Solution, invert


def _frame(matrix: Array, names: list[str]) -> pd.DataFrame:
    index = _index_of(tuple(names))
    return pd.DataFrame(matrix, index.view(), index.view(), copy=True)


@lru_cache(maxsize=64)
def _index_of(names: tuple[str, ...]) -> pd.Index:
    """pandas takes a tenth of a small fit's time to make an index of strings."""
    return pd.Index(list(names))


class Estimates(GenericLikelihoodModelResults):
    """None of this needs the patients' rows, except as marked."""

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
        return pd.Series(np.array(values, dtype=float), self._index, copy=False)

    @cached_property
    def _index(self) -> pd.Index:
        return _index_of(tuple(self.model.exog_names)).view()  # a view has a name of its own

    @property
    def params(self) -> pd.Series:
        """The coefficients: log hazard ratios."""
        return self._series(self._solution.params)

    @property
    def _errors(self) -> Array:
        return np.sqrt(self._cov.matrix.diagonal())

    @property
    def _z(self) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return self._solution.params / self._errors

    @property
    def bse(self) -> pd.Series:
        """Their standard errors."""
        return self._series(self._errors)

    @property
    def tvalues(self) -> pd.Series:
        """Wald z statistics."""
        return self._series(self._z)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values from the normal distribution."""
        return self._series(2 * special.ndtr(-np.abs(self._z)))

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
        """−2 llf + 2 p.

        Under ``estimator="auto"`` the likelihood includes a model of the covariate that changes
        with the formula, so neither this nor `bic` compares two formulas. Use `drop1` or `anova`.
        """
        return -2 * self.llf + 2 * self.df_model

    @property
    def bic(self) -> float:
        """−2 llf + p log(events), as in R. The caution at `aic` holds here too."""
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

    @property
    def _results(self) -> LikelihoodModelResults:
        """Where statsmodels' MICE looks for the estimates that it pools."""
        return self._on_arrays()

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """The coefficients' covariance as a DataFrame; with arguments, as in statsmodels."""
        given = (r_matrix, None if column is None else self._places(column), scale, cov_p, other)
        if any(argument is not None for argument in given):
            return self._on_arrays().cov_params(*given)
        return _frame(self._cov.matrix, self.model.exog_names)

    def _places(self, columns: Any) -> Any:
        """The positions of coefficients, given by name or by position."""
        if np.ndim(columns):
            return [self._places(column) for column in columns]
        if not isinstance(columns, str):
            return columns
        if columns not in self._index:
            raise CcoxError(f"There is no coefficient `{columns}`. {suggest(columns, self._index)}")
        return self._index.get_loc(columns)

    def conf_int(self, alpha: float = 0.05, cols: Any = None) -> pd.DataFrame:
        """Wald intervals for the coefficients, or those in `cols`, in columns 0 and 1."""
        check_share("alpha", alpha)
        margin = -special.ndtri(alpha / 2) * self._errors
        limits = self._solution.params[:, None] + margin[:, None] * [-1, 1]
        table = pd.DataFrame(limits, self._index)
        return table if cols is None else table.iloc[np.atleast_1d(self._places(cols))]
