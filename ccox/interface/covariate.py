"""The members of a fit that examine its censored covariate."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

from ccox.inference.diagnosis import Diagnosis, diagnose
from ccox.inference.fitted import Fitted
from ccox.report.diagnosis import diagnosis_plot, diagnosis_reading


class CovariateChecks:
    """How far the fit leans on what was assumed of the covariate."""

    if TYPE_CHECKING:

        @property
        def _fit(self) -> Fitted: ...

    @cached_property
    def diagnosis(self) -> Diagnosis:
        """The numbers behind `diagnose`: `unplaced`, `effective` and `tails`."""
        return diagnose(self._fit)

    def diagnose(self, ax: Any = None) -> Any:
        """Print how much the fit leans on the covariate's curve, and return a figure of it.

        `ax` may hold four axes.

        Examples
        --------
        >>> from ccox import ccox, load_colon
        >>> fit = ccox("Surv(os, os_event) ~ cens(pfs, pfs_event) + trt", data=load_colon())
        >>> figure = fit.diagnose()  # doctest: +ELLIPSIS
        Diagnosis of cens(pfs, pfs_event)...
        """
        print(diagnosis_reading(self.diagnosis))
        return diagnosis_plot(self.diagnosis, ax)
