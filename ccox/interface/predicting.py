"""The members of a fit that predict."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ccox.core.arrays import Array
from ccox.errors import CcoxError, NotApplicableError, check_choice
from ccox.inference import linear, prediction
from ccox.inference.fitted import Fitted
from ccox.inference.median import median
from ccox.inference.patients import Patients, follow_up, patients, starting_times


class Predicting:
    """Relative risks, expected events, survival curves and the baseline hazard."""

    model: Any

    if TYPE_CHECKING:

        @property
        def _fit(self) -> Fitted: ...

    def _new_table(self, newdata: Any) -> pd.DataFrame | None:
        return None if newdata is None else self.model._call.new_table(newdata, "newdata")

    def predict(
        self,
        newdata: Any = None,
        which: str = "linear",
        *,
        se: bool = False,
        reference: str | None = None,
        exog: Any = None,
        transform: bool = True,
    ) -> pd.Series | pd.DataFrame:
        """The linear predictor, the relative risk, each term's part, or the expected events.

        Parameters
        ----------
        newdata : table, optional
            By default the fit's own rows. Its covariate may be censored. A row that cannot be
            used gives NaN and a warning. A model built from arrays takes an array.
        which : {"linear", "risk", "terms", "expected"}
            The log relative risk; its exponential; a column for each term's part in it; or the
            cumulative hazard over the row's follow-up, for which `newdata` needs the times in
            ``Surv()``.
        se : bool
            Give standard errors too.
        reference : {"zero", "sample", "strata"}, optional
            What risks are relative to: a design row of zeros, which is the default; the fitted
            rows' means, with indicators left at zero, which as in R is the default for
            ``"terms"``; or the means in the row's stratum.
        exog, transform
            As in statsmodels: another name for `newdata`, and False if it is the design matrix.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            With `se`, a DataFrame in which ``[which]`` is the prediction and ``["std_err"]`` its
            standard error.

        Examples
        --------
        >>> from ccox import ccox, load_colon
        >>> fit = ccox("Surv(os, os_event) ~ cens(pfs, pfs_event) + trt", data=load_colon())
        >>> fit.predict({"pfs": [1, 1], "pfs_event": [1, 0], "trt": [0, 0]}).round(2).tolist()
        [-0.75, -1.59]
        >>> fit.predict({"pfs": 1, "pfs_event": 1, "trt": 0}, se=True).round(3)
           linear  std_err
        0  -0.753    0.035
        """
        if isinstance(which, bool):  # statsmodels' second argument
            which, transform = "linear", which
        check_choice("which", which, ("linear", "risk", "terms", "expected"))
        if reference is not None:
            check_choice("reference", reference, linear.REFERENCES)
            if which == "expected":
                raise CcoxError("Expected events have no reference. Remove it.")
        if exog is not None and newdata is not None:
            raise CcoxError("exog is another name for newdata. Give one of them.")
        newdata, columns = newdata if exog is None else exog, None
        errors: Array | None
        if not transform and newdata is not None:
            new, values, errors = self._from_design(newdata, which, reference)
        elif which == "expected":
            new, values, errors = self._expected(self._new_table(newdata), se)
        else:
            new = patients(self._fit, self._new_table(newdata), strata=reference == "strata")
            if which == "terms":
                columns = list(dict.fromkeys(self.model._terms))
                values, errors = linear.by_term(self._fit, new, reference or "sample")
            else:
                values, errors = linear.linear(self._fit, new, reference or "zero", se)
        if which == "risk":
            values = np.exp(values)
            errors = None if errors is None else errors * values

        def labelled(array: Array) -> Any:
            if columns is None:
                return pd.Series(new.scatter(array), new.index, name=which)
            return pd.DataFrame(new.scatter(array), new.index, columns)

        if not se or errors is None:
            return labelled(values)
        return pd.concat({which: labelled(values), "std_err": labelled(errors)}, axis=1)

    def _expected(
        self, frame: pd.DataFrame | None, se: bool
    ) -> tuple[Patients, Array, Array | None]:
        fit, design = self._fit, self._fit.dataset.design
        if frame is not None:
            times = follow_up(fit, frame)
            new = patients(fit, frame, curves=True)
            return new, *prediction.expected(fit, new, *times)
        index, errors = fit.labels(fit.used), None
        new = Patients(index, np.arange(len(index)), design.predictors.take(fit.used), np.empty(0))
        if se:
            start = None if design.start is None else design.start[fit.used]
            errors = prediction.expected(fit, new, start, design.stop[fit.used])[1]
        return new, fit.problem.expected_events(fit.params)[fit.data_order], errors

    def _from_design(
        self, design: Any, which: str, reference: str | None
    ) -> tuple[Patients, Array, Array]:
        fit, names = self._fit, self.model.exog_names
        whole = fit.dataset.design
        partial = whole.predictors.offset is not None or whole.columns.timing is not None
        if which not in ("linear", "risk") or reference not in (None, "zero") or partial:
            raise NotApplicableError(
                "transform=False does not apply here: a design matrix gives only the uncentred "
                "linear predictor or risk of a model with no offset, period() or tt(). Pass the "
                "table itself."
            )
        if isinstance(design, pd.DataFrame) and set(design.columns) == set(names):
            design = design[names]
        try:
            matrix = np.asarray(design, float)
            matrix = matrix[:, None] if matrix.ndim == len(names) == 1 else np.atleast_2d(matrix)
            values = matrix @ fit.params
        except (ValueError, TypeError):
            raise CcoxError(
                f"With transform=False, newdata must be numbers, in a column for each of {names}."
            ) from None
        index = design.index if isinstance(design, pd.DataFrame) else pd.RangeIndex(len(values))
        new = Patients(index, np.arange(len(index)), None, values)
        return new, values, linear.standard_errors(matrix.T, fit.cov)

    def predict_survival(
        self,
        newdata: Any = None,
        times: Any = None,
        alpha: float = 0.05,
        *,
        alive_at: Any = None,
    ) -> pd.DataFrame:
        """Survival curves, with limits computed on the log scale as in R.

        Parameters
        ----------
        newdata : table, optional
            As in `predict`. If it names no stratum, each row gets a curve in every stratum.
        times : array, optional
            By default zero and every event time, unless that makes over 20 million rows.
            Durations are taken in days.
        alpha : float
            One minus the confidence level.
        alive_at : time, array or column name, optional
            Give survival among those alive at this time, which may be each row's own.

        Returns
        -------
        pandas.DataFrame
            `row` (the label in `newdata`), `time`, `survival`, `std_err`, `lower`, `upper`;
            and `stratum`, after `row`, when there is a curve for each.

        Examples
        --------
        >>> from ccox import ccox, load_colon
        >>> fit = ccox("Surv(os, os_event) ~ trt", data=load_colon())
        >>> fit.predict_survival({"trt": [0, 1]}, times=[5])["survival"].round(2).tolist()
        [0.53, 0.64]
        """
        fit, frame = self._fit, self._new_table(newdata)
        if times is None:  # refuse before any work is done
            prediction.survival_times(fit, len(fit.used if frame is None else frame), None)
        new = patients(fit, frame, curves=True, every_stratum=True)
        since = starting_times(fit, new, alive_at, frame)
        return prediction.survival(fit, new, times, alpha, since)

    def predict_median(
        self, newdata: Any = None, alpha: float = 0.05, *, alive_at: Any = None
    ) -> pd.DataFrame:
        """`median` survival time, with `lower` and `upper`; NaN where a curve stays above a half.

        Each is the first time at which the curve, or its limit, reaches one half. The arguments
        are as in `predict_survival`.

        Examples
        --------
        >>> from ccox import ccox, load_colon
        >>> fit = ccox("Surv(os, os_event) ~ node4", data=load_colon())
        >>> fit.predict_median({"node4": 1})["median"].round(1).tolist()
        [2.7]
        """
        fit, frame = self._fit, self._new_table(newdata)
        new = patients(fit, frame, curves=True, every_stratum=True)
        return median(fit, new, alpha, starting_times(fit, new, alive_at, frame))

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
