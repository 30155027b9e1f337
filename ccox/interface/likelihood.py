"""The members that a model inherits from statsmodels, made right for a Cox model."""

from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from statsmodels.base.model import GenericLikelihoodModel

from ccox.core.arrays import Array
from ccox.core.options import Options
from ccox.errors import CcoxError, NotApplicableError
from ccox.estimators.base import Problem
from ccox.estimators.table import prepare
from ccox.formula.build import Dataset
from ccox.inference.fitted import Fitted
from ccox.inference.patients import patients
from ccox.interface import arguments
from ccox.interface.call import Call
from ccox.likelihood.newton import Solution


class StatsmodelsModel(GenericLikelihoodModel):
    """The likelihood and its derivatives, for a model that has been read."""

    k_constant = 0
    _data: Dataset | None
    _options: Options
    _call: Call

    @property
    def _dataset(self) -> Dataset:
        if self._data is None:
            raise CcoxError(
                "This needs the patients' rows, which were removed from the fit. Refit the model."
            )
        return self._data

    @cached_property
    def _problem(self) -> Problem:
        return prepare(self._dataset.design, self._options)

    @property
    def endog(self) -> Array | None:
        """The times of the rows in the likelihood, in the data's order."""
        return None if self._data is None else self._data.design.stop[np.sort(self._problem.rows)]

    @property
    def exog(self) -> Array | None:
        """The design of the fitted rows; NaN where it depends on a censored value or on time."""
        if self._data is None:
            return None
        design = self._data.design.take(np.sort(self._problem.rows))
        bounds = design.predictors.bounds
        matrix = design.matrix_at(
            None if bounds is None else np.where(bounds.exact, bounds.lower, np.nan)
        )
        if design.columns.timing is not None:
            matrix[design.columns.timing.varies] = np.nan
        return matrix.T

    def _vector(self, params: Any) -> Array:
        if isinstance(params, pd.Series) and set(params.index) == set(self.exog_names):
            params = params[self.exog_names]
        vector = pd.to_numeric(np.ravel(params), errors="coerce").astype(float)
        if len(vector) != self.nparams or not np.isfinite(vector).all():
            raise CcoxError(
                f"Give {self.nparams} finite coefficients, for {self.exog_names}; got {params!r}."
            )
        return vector

    def loglike(self, params: Any) -> float:
        """The log partial likelihood at `params`."""
        return self._problem.evaluate(self._vector(params)).loglik

    def nloglike(self, params: Any) -> float:
        """Minus `loglike`."""
        return -self.loglike(params)

    def score(self, params: Any) -> Array:
        """The gradient of `loglike`, (p,)."""
        return self._problem.evaluate(self._vector(params)).score

    def hessian(self, params: Any) -> Array:
        """The second derivatives of `loglike`, (p, p)."""
        return -self.information(params)

    def information(self, params: Any) -> Array:
        """The observed information: minus `hessian`."""
        return self._problem.evaluate(self._vector(params)).information

    def score_obs(self, params: Any, **kwds: Any) -> Array:
        """Weighted score residuals (n, p) in the data's order. They sum to `score`."""
        arguments.refuse_inapplicable("the derivatives are exact", **kwds)
        problem = self._problem
        scores = problem.score_residuals(self._vector(params))
        return (scores * (1 if problem.sets.weights is None else problem.sets.weights)).T[
            np.argsort(problem.rows)
        ]

    def predict(self, params: Any, exog: Any = None, *args: Any, **kwargs: Any) -> Array:
        """Uncentred log relative risks at `params`, for new data or for the model's own rows."""
        further = {"a third argument": args or None, **kwargs}
        arguments.refuse_inapplicable("use the predict() of the fit", **further)
        nothing = np.empty((0, 0))
        fit = Fitted(
            self._dataset,
            self._problem,
            Solution(self._vector(params), np.nan, nothing, 0),
            nothing,
        )
        new = patients(fit, None if exog is None else self._call.new_table(exog, "exog"))
        return new.scatter(new.log_risk)

    def initialize(self) -> None:
        """Does nothing: the model is complete once built."""

    def loglikeobs(self, params: Any) -> NoReturn:
        """Does not apply: a partial likelihood is not a sum over independent rows."""
        raise NotApplicableError(
            "loglikeobs does not apply to a Cox model. Use loglike or score_obs."
        )

    def hessian_factor(self, params: Any, scale: Any = None, observed: bool = True) -> NoReturn:
        """Does not apply: the Hessian is not a weighted product of the design with itself."""
        raise NotApplicableError("hessian_factor does not apply to a Cox model. Use hessian.")

    def expandparams(self, params: Any) -> NoReturn:
        """Does not apply: to hold a coefficient fixed, use offset() in the formula."""
        raise NotApplicableError(
            "fixed_params does not apply to this model. Use offset() in the formula."
        )

    reduceparams = expandparams
