"""The tests and other methods that results inherit from statsmodels, made right for a Cox model."""

from typing import Any, NoReturn

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from ccox.core.arrays import Array
from ccox.core.options import Resampling
from ccox.errors import CcoxError, NotApplicableError, suggest, warn
from ccox.inference.bootstrap import Model, bootstrap
from ccox.inference.constraints import check_consistent, parse_constraints
from ccox.interface.arguments import check_optimiser
from ccox.interface.estimates import Estimates


def _seed_from(rng: Any) -> Any:
    if isinstance(rng, np.random.RandomState):
        return int(rng.randint(10**9))
    if isinstance(rng, np.random.Generator) or np.ndim(rng):
        return int(np.random.default_rng(rng).integers(10**9))
    return rng


class StatsmodelsResults(Estimates):
    """Wald inference and the bootstrap. Only the bootstrap needs the patients' rows."""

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
        check_consistent(matrix * self._errors, values)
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
        method: str = "newton",
        disp: bool = False,
        store: bool = True,
        rng: Any = None,
        *,
        seed: int | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> tuple[Array, Array, Array]:
        """The mean, standard deviation and values of the coefficients over resampled subjects.

        It needs the rows. For standard errors from it, fit with ``cov_type="bootstrap"``. Of
        statsmodels' arguments, `disp` shows progress, `store` keeps the values as
        `bootstrap_results`, and `rng` is a seed or a numpy generator from which to draw one.
        """
        check_optimiser(method)
        if rng is not None:
            if seed is not None:
                raise CcoxError("rng and seed both fix the resamples. Remove one of them.")
            seed = _seed_from(rng)
        plan = Resampling(nrep, seed, n_jobs, True if disp and progress is None else progress)
        draws = bootstrap([self._refittable], plan)
        if len(draws.params) < 2:
            raise CcoxError(draws.failure_note()[0])
        for note in draws.failure_note():
            warn(note)
        if store:
            self.bootstrap_results = draws.params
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
