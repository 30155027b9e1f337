"""The members of a fit that examine its censored covariate."""

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from ccox.inference import unseen
from ccox.inference.diagnosis import Diagnosis, diagnose
from ccox.inference.fitted import Fitted
from ccox.report.diagnosis import diagnosis_plot, diagnosis_reading, in_words
from ccox.report.labels import Labels


class CovariateChecks:
    """How far the fit leans on what was assumed of the covariate."""

    if TYPE_CHECKING:

        @property
        def _fit(self) -> Fitted: ...
        def _labels(self, labels: Any) -> Labels: ...

    @cached_property
    def diagnosis(self) -> Diagnosis:
        """The numbers behind `diagnose`: `unplaced`, `effective`, `tails` and `ends`."""
        return diagnose(self._fit)

    def test_tail(self) -> pd.Series:
        """Do the outcomes agree with where the fit put the unseen end of the covariate's range?

        A likelihood-ratio test, with `chisq`, `df` and `pvalue`, of one more log relative risk
        for each such end. A small p-value says that the tail, or a parametric curve's
        extrapolation, is wrong. For a free tail it says that the freedom was needed.

        Examples
        --------
        >>> from ccox import ccox, load_colon
        >>> formula = "Surv(os, os_event) ~ cens(pfs, pfs_event) + trt"
        >>> bool(ccox(formula, load_colon(), tail="largest").test_tail()["pvalue"] < 0.001)
        True
        """
        return unseen.test_tail(self._fit)

    def diagnose(self, ax: Any = None, *, labels: Mapping[str, Any] | None = None) -> Any:
        """Print how much the fit leans on the covariate's curve, and return a figure of it.

        `ax` may hold four axes; with several cens() terms, one for each and one more.
        `labels` gives your words for columns, as in `summary`.

        Examples
        --------
        >>> from ccox import ccox, load_colon
        >>> fit = ccox("Surv(os, os_event) ~ cens(pfs, pfs_event) + trt", data=load_colon())
        >>> figure = fit.diagnose()  # doctest: +ELLIPSIS
        Diagnosis of pfs...
        """
        diagnosis = self._worded_diagnosis(labels)
        print(diagnosis_reading(diagnosis))
        return diagnosis_plot(diagnosis, ax)

    def _worded_diagnosis(self, labels: Any) -> Diagnosis:
        return in_words(self.diagnosis, self._labels(labels))
