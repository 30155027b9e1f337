"""The statsmodels model, and the one-call function in front of it."""

from collections.abc import Mapping
from functools import cached_property
from types import SimpleNamespace
from typing import Any, NoReturn, Self

import numpy as np
import pandas as pd
from statsmodels.base.model import GenericLikelihoodModel
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ccox.core.arrays import Array
from ccox.core.options import Options
from ccox.errors import CcoxError, NotApplicableError, check_choice, check_count, warn
from ccox.estimators.base import Problem
from ccox.estimators.setup import read_model
from ccox.estimators.table import prepare
from ccox.formula.build import Dataset, RowOptions
from ccox.formula.from_arrays import formula_for_arrays
from ccox.formula.reading.syntax import parse_formula
from ccox.inference import prediction
from ccox.inference.fitted import Fitted
from ccox.inference.variance import choose_covariance, covariance
from ccox.interface import arguments
from ccox.io.tables import as_frame
from ccox.likelihood.newton import Solution
from ccox.results import CensoredCoxResults
from ccox.saving import formats


def ccox(
    formula: str,
    data: Any,
    *,
    estimator: str = "weighted",
    ties: str = "breslow",
    curve: str | None = None,
    given: str | None = None,
    tail: str | None = None,
    cov_type: str | None = None,
    weights: Any = None,
    subset: Any = None,
    id: Any = None,
    missing: str = "drop",
    reps: int | None = None,
    seed: int | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    max_support: int | None = None,
    context: Mapping[str, Any] | None = None,
    **fit_options: Any,
) -> CensoredCoxResults:
    """Fit a Cox model in which one covariate may be censored.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(os, os_event) ~ cens(pfs, pfs_event) + trt"``. Without ``cens()`` this is
        the ordinary Cox model. A formula runs as Python, so use only formulas that you trust.
    data : table or path
        A pandas, polars or pyarrow table, a dict of columns, or a file. It is never changed.
    estimator : str
        ``"weighted"`` (Lin, Halabi and Choi), ``"joint"`` (the full likelihood),
        ``"conditional-mean"``, ``"complete-case"``, ``"mean"``, ``"median"`` or ``"naive"``.
    ties : {"breslow", "efron"}
        For tied event times. R's default is Efron's.
    curve : {"kaplan-meier", "nelson-aalen", "turnbull", "cox", "weibull"}, optional
        The covariate's distribution. Kaplan–Meier by default, or Turnbull for intervals.
    given : str, optional
        What that distribution depends on, such as ``"trt"``: one curve for each level, or the
        regressors of a ``"cox"`` or ``"weibull"`` curve.
    tail : {"drop", "largest", "exponential"}, optional
        What to do with mass beyond the last observed value. ``"drop"`` by default for the
        weighted estimator, and ``"largest"`` for the others.
    cov_type : {"nonrobust", "robust", "bootstrap"}, optional
        Robust by default with ``cluster()`` or fractional weights, and otherwise model-based.
    weights, subset, id : column name, expression or array, optional
        Case weights; the rows to use; and the subject of each row, if subjects have several.
    missing : {"drop", "raise"}
        What to do with rows that lack a value. Dropped rows are listed in `dropped`.
    reps, seed, n_jobs : int, optional
        The bootstrap's replicates (500), seed, and processes (-1 for every processor).
    progress : bool, optional
        Whether to show a progress bar. By default, for long work in a terminal or notebook.
    max_support : int, optional
        The most cells for each curve of the joint estimator. Chosen by the data's size.
    context : dict, optional
        Variables and functions for the formula. By default, the caller's own.
    **fit_options
        `start_params` and `maxiter`, as in `CensoredCox.fit`.

    Returns
    -------
    CensoredCoxResults

    Examples
    --------
    >>> from ccox import ccox, load_colon
    >>> fit = ccox("Surv(os, os_event) ~ cens(pfs, pfs_event) + trt", data=load_colon())
    >>> fit.params.round(3).to_dict()
    {'cens(pfs, pfs_event)': -0.753, 'trt': 0.284}
    """
    arguments.check_keywords(fit_options, arguments.EVERY)
    model = CensoredCox.from_formula(
        formula,
        data,
        subset,
        estimator=estimator,
        ties=ties,
        curve=curve,
        given=given,
        tail=tail,
        weights=weights,
        id=id,
        missing=missing,
        max_support=max_support,
        context=context,
    )
    return model.fit(
        cov_type=cov_type, reps=reps, seed=seed, n_jobs=n_jobs, progress=progress, **fit_options
    )


class CensoredCox(GenericLikelihoodModel):
    """A Cox model in which one covariate may be censored.

    Use `from_formula`, or give arrays as to statsmodels' ``PHReg``. For the joint estimator,
    `loglike`, `score` and `hessian` are those of the profile likelihood.

    Parameters
    ----------
    endog : array (n,)
        Times of events or censoring.
    exog : array or DataFrame (n, p), optional
        Covariates, with no constant. With `observed`, the first is the censored one.
    status : array (n,), optional
        1 for an event and 0 for censoring. By default every time is an event.
    observed : array (n,), optional
        1 where the first covariate was observed, and 0 where it is right-censored.
    entry, strata, offset, cluster : array (n,), optional
        As the start time and the special terms of a formula.
    **options
        As in `from_formula`.

    Examples
    --------
    >>> from ccox import CensoredCox, load_colon
    >>> df = load_colon()
    >>> model = CensoredCox(df["os"], df[["pfs", "trt"]], df["os_event"], observed=df["pfs_event"])
    >>> model.fit().params.round(3).to_dict()
    {'cens(pfs, observed)': -0.753, 'trt': 0.284}
    """

    k_constant = 0

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        status: Any = None,
        *,
        observed: Any = None,
        entry: Any = None,
        strata: Any = None,
        offset: Any = None,
        cluster: Any = None,
        **options: Any,
    ) -> None:
        special = {
            "observed": observed,
            "entry": entry,
            "strata": strata,
            "offset": offset,
            "cluster": cluster,
        }
        self._read(*formula_for_arrays(endog, exog, status, special), {}, options)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        context: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> Self:
        """Build the model from a formula and a table.

        `options` are those of `ccox` that define the model: `estimator`, `ties`, `curve`,
        `given`, `tail`, `weights`, `id`, `missing` and `max_support`.

        Examples
        --------
        >>> from ccox import CensoredCox, load_colon
        >>> model = CensoredCox.from_formula("Surv(os, os_event) ~ rx", load_colon(), ties="efron")
        >>> model.exog_names
        ['rx[T.Lev]', 'rx[T.Lev+5FU]']
        """
        model = cls.__new__(cls)
        model._read(formula, data, arguments.variables(context), {**options, "subset": subset})
        return model

    def _read(
        self, text: str, data: Any, variables: Mapping[str, Any], keywords: dict[str, Any]
    ) -> None:
        if for_fit := [name for name in keywords if name in arguments.FIT]:
            raise CcoxError(f"{for_fit[0]} is an option of fit(), not of the model. Pass it there.")
        arguments.check_keywords(keywords, arguments.MODEL + arguments.ROWS)
        formula = parse_formula(text)
        chosen = arguments.pick(keywords, arguments.MODEL)
        rows = RowOptions(**arguments.pick(keywords, arguments.ROWS))
        options, dataset = read_model(formula, as_frame(data), chosen, rows, variables)
        for doubt in dataset.doubts:
            warn(doubt)
        columns = dataset.design.columns
        self._hold(formula.text, columns.names, columns.terms, options, dataset)
        self.df_resid = len(self._problem.rows) - self.df_model

    def _hold(
        self,
        formula: str,
        names: tuple[str, ...],
        terms: tuple[str, ...],
        options: Options,
        dataset: Dataset | None,
    ) -> None:
        """Set up the model. statsmodels' own set-up would copy the data and take its rank."""
        self.formula, self._terms, self._options, self._data = formula, terms, options, dataset
        self.nparams = self.df_model = len(names)
        labels = dict.fromkeys(("xnames", "param_names", "cov_names"), list(names))  # noqa: RUF024
        self.data = SimpleNamespace(ynames=parse_formula(formula).outcome.label, **labels)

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
        """The design of the rows in the likelihood; NaN where it depends on a censored value."""
        if self._data is None:
            return None
        design = self._data.design.take(np.sort(self._problem.rows))
        bounds = design.predictors.bounds
        return design.matrix_at(
            None if bounds is None else np.where(bounds.exact, bounds.lower, np.nan)
        ).T

    def fit(
        self,
        start_params: Any = None,
        method: str = "newton",
        maxiter: int | None = None,
        *,
        cov_type: str | None = None,
        reps: int | None = None,
        seed: int | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        disp: bool = False,
        **unknown: Any,
    ) -> CensoredCoxResults:
        """Maximise the likelihood.

        Parameters
        ----------
        start_params : array (p,), optional
            Used if the likelihood is higher there than at zero. The answer does not depend on it.
        method : {"newton"}
            The only method; the joint estimator takes its Newton steps within EM.
        maxiter : int, optional
            By default 100, or 2,000 steps of EM.
        cov_type, reps, seed, n_jobs, progress
            As in `ccox`.
        disp : bool
            Print the number of iterations.

        Examples
        --------
        >>> from ccox import CensoredCox, load_colon
        >>> model = CensoredCox.from_formula("Surv(os, os_event) ~ trt", load_colon())
        >>> model.fit(cov_type="robust").converged
        True
        """
        arguments.check_keywords(unknown, arguments.FIT)
        check_choice("method", method, ("newton",))
        if maxiter is not None:
            check_count("maxiter", maxiter, 0)
        problem = self._problem
        kind, plan = choose_covariance(
            problem.design, cov_type, progress, reps=reps, seed=seed, n_jobs=n_jobs
        )
        start = None if start_params is None else self._vector(start_params)
        solution = problem.solve(start, maxiter, progress)
        if solution.trouble:
            warn(solution.trouble, ConvergenceWarning)
        cov = covariance(problem, solution, kind, plan)
        if disp:
            print(f"{solution.iterations} iterations; log-likelihood {solution.loglik:.6f}")
        return CensoredCoxResults(self, solution, cov, len(problem.rows), len(problem.sets.events))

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

    def score_obs(self, params: Any) -> Array:
        """Weighted score residuals (n, p) in the data's order. They sum to `score`."""
        problem = self._problem
        scores = problem.score_residuals(self._vector(params))
        return (scores * (1 if problem.sets.weights is None else problem.sets.weights)).T[
            np.argsort(problem.rows)
        ]

    def predict(self, params: Any, exog: Any = None) -> Array:
        """Uncentred log relative risks at `params`, for a table or for the model's own rows."""
        nothing = np.empty((0, 0))
        fit = Fitted(
            self._dataset,
            self._problem,
            Solution(self._vector(params), np.nan, nothing, 0),
            nothing,
        )
        new = prediction.patients(fit, None if exog is None else as_frame(exog, "exog"))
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

    def __getstate__(self) -> dict[str, Any]:
        parts = self.formula, self.exog_names, self._terms, self._options, self._data
        return formats.dump_model(*parts) | {"df_resid": self.df_resid}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._hold(*formats.load_model(state))
        self.df_resid = state["df_resid"]


# Pickles name a class by its module, and only this one is sure to last.
CensoredCox.__module__ = "ccox"
