"""The statsmodels model, and the one-call function in front of it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ccox.errors import check_count, warn
from ccox.formula.from_arrays import formula_for_arrays
from ccox.inference.variance import choose_covariance, covariance
from ccox.interface import arguments
from ccox.interface.reading import Reading
from ccox.results import CensoredCoxResults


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
    strata: Any = None,
    cluster: Any = None,
    robust: bool | None = None,
    tt: Any = None,
    **fit_options: Any,
) -> CensoredCoxResults:
    """Fit a Cox model in which covariates may be censored.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(os, os_event) ~ cens(pfs, pfs_event) + trt"``. Without ``cens()`` this is
        the ordinary Cox model. A formula runs as Python, so use only formulas that you trust.
    data : table or path
        A pandas, polars or pyarrow table, a dict of columns, or a file. It is never changed.
    estimator : str
        How censored values are treated. We recommend ``"auto"``, which chooses `curve`, `given`
        and `tail` for you. ``"weighted"``, the default, is the method of Lin, Halabi and Choi,
        and ``"joint"`` is the full likelihood with your own choice of those three. For comparison
        there are ``"conditional-mean"``, ``"complete-case"``, ``"mean"``, ``"median"``,
        ``"naive"``, ``"half-limit"`` and ``"root2-limit"``. "Choosing an estimator"
        (docs/choosing.md) says when to use each, and docs/assays.md which take several ``cens()``
        terms.
    ties : {"breslow", "efron"}
        For tied event times. R's default is Efron's.
    curve : str, optional
        The model of the censored covariate's distribution: ``"kaplan-meier"`` (the default),
        ``"turnbull"`` (the default for intervals), ``"nelson-aalen"``, ``"cox"`` or
        ``"piecewise-cox"``; or the parametric ``"normal"``, ``"lognormal"``,
        ``"transformed-normal"`` or ``"weibull"``. See "Curves" in docs/methods.md.
    given : str, optional
        What that distribution depends on, such as ``"trt"``: one curve for each level, or the
        regressors of a ``"cox"`` or parametric curve.
    tail : {"drop", "largest", "exponential", "free", "curve"}, optional
        What to do with the part of that distribution beyond the last observed value: leave it
        out, put it on the last value, spread it exponentially, give it a relative risk of its
        own, or let a parametric curve go on. "Tails" in docs/methods.md gives each estimator's
        default, and the tails that it takes.
    cov_type : {"nonrobust", "robust", "bootstrap"}, optional
        Robust by default with ``cluster()`` or fractional weights, and otherwise model-based.
    weights, subset, id : column name, expression or array, optional
        Case weights; the rows to use; and the subject of each row, if subjects have several.
    missing : {"drop", "raise", "model"}
        What to do with rows that lack a value. Dropped rows are listed in `dropped`. ``"model"``
        keeps a row that lacks only a ``cens()`` value, which is then censored at both ends.
    reps, seed, n_jobs : int, optional
        The bootstrap's replicates (500), seed, and processes (-1 for every processor).
    progress : bool, optional
        Whether to show a progress bar. By default, for long work in a terminal or notebook.
    max_support : int, optional
        How finely the joint estimator divides the covariate's range: the most intervals of a step
        curve, or the points of integration for each row under a parametric one. More is slower
        and more exact. By default it is chosen by the data's size.
    context : dict, optional
        Variables and functions for the formula. By default, the caller's own.
    strata, cluster : column name, expression or array, optional
        The same as ``+ strata(...)`` and ``+ cluster(...)`` in the formula. `strata` may be a
        list of names.
    robust : bool, optional
        True is ``cov_type="robust"``, and False is ``cov_type="nonrobust"``.
    tt : function or list of functions, optional
        For a term ``tt(x)``, its value at time t, as in ``lambda x, t: x * np.log(t)``. A list
        has one for each such term.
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
    if fit_options:
        known = (*arguments.EVERY, *arguments.GROUPS, "robust", "context")
        arguments.check_keywords(fit_options, known)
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
        strata=strata,
        cluster=cluster,
        tt=tt,
    )
    resampling: dict[str, Any] = {
        "reps": reps,
        "seed": seed,
        "n_jobs": n_jobs,
        "progress": progress,
    }
    return model.fit(cov_type=cov_type, robust=robust, **resampling, **fit_options)


class CensoredCox(Reading):
    """A Cox model in which covariates may be censored.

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
        formula, frame = formula_for_arrays(endog, exog, status, special)
        self._read(formula, frame, {}, options)
        # The table has exog's columns, the time, the status, and then the special arrays.
        roles = [role for role, array in special.items() if array is not None]
        width = frame.shape[1] - len(roles) - 2
        names = dict(zip(roles, frame.columns[width + 2 :], strict=True))
        self._call = replace(
            self._call,
            exog=tuple(frame.columns[:width]),
            special=arguments.pick(names, ("observed", "strata", "offset")),
        )

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        drop_cols: Any = None,
        *,
        context: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> Self:
        """Build the model from a formula and a table.

        `options` are those of `ccox` that define the model: `estimator`, `ties`, `curve`,
        `given`, `tail`, `weights`, `id`, `missing`, `max_support`, `strata`, `cluster`
        and `tt`. statsmodels' `drop_cols` does not apply.

        Examples
        --------
        >>> from ccox import CensoredCox, load_colon
        >>> model = CensoredCox.from_formula("Surv(os, os_event) ~ rx", load_colon(), ties="efron")
        >>> model.exog_names
        ['rx[T.Lev]', 'rx[T.Lev+5FU]']
        """
        if drop_cols is not None:
            arguments.refuse_inapplicable("leave the term out of the formula", drop_cols=drop_cols)
        model = cls.__new__(cls)
        model._read(formula, data, context, {**options, "subset": subset})
        return model

    def fit(
        self,
        start_params: Any = None,
        method: str = "newton",
        maxiter: int | None = None,
        full_output: bool = True,
        disp: bool = False,
        callback: None = None,
        retall: bool = False,
        *,
        cov_type: str | None = None,
        robust: bool | None = None,
        reps: int | None = None,
        seed: int | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        **unknown: Any,
    ) -> CensoredCoxResults:
        """Maximise the likelihood.

        Parameters
        ----------
        start_params : array (p,), optional
            Used if the likelihood is higher there than at zero. The answer does not depend on it.
        method : {"newton"}
            The only method.
        maxiter : int, optional
            By default 100, or 300 for the joint likelihood.
        full_output : bool
            Taken for statsmodels' sake. `mle_retvals` is there either way.
        disp : bool
            Print the number of iterations.
        callback, retall
            Do not apply.
        cov_type, robust, reps, seed, n_jobs, progress
            As in `ccox`.

        Examples
        --------
        >>> from ccox import CensoredCox, load_colon
        >>> model = CensoredCox.from_formula("Surv(os, os_event) ~ trt", load_colon())
        >>> model.fit(cov_type="robust").converged
        True
        """
        arguments.check_optimiser(method, callback=callback, retall=retall, **unknown)
        cov_type = arguments.covariance_type(cov_type, robust)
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
        fit = CensoredCoxResults(self, solution, cov, len(problem.rows), len(problem.sets.events))
        fit._keywords = {"cov_type": cov_type, "reps": reps, "seed": seed, "maxiter": maxiter}
        return fit


# Pickles name a class by its module, and only this one is sure to last.
CensoredCox.__module__ = "ccox"
