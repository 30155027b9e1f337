"""The result of `meta_surrogacy`: its numbers, predictions, summary and plots."""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from ccox.association import meta_tables, wording
from ccox.association.effects import describe_left_out
from ccox.association.lines import METHODS, Envelope, Line
from ccox.association.meta_plots import bubble_plot, held_out_plot
from ccox.association.published import Trials, read_new
from ccox.errors import CcoxError, check_choice, count, listing, warn
from ccox.report.document import Block, Figure, Prose, Table
from ccox.report.fits import notes_block
from ccox.report.journal import STYLES
from ccox.report.summary import Report, Summarised


@dataclass(frozen=True, repr=False, eq=False)
class MetaSurrogacy(Summarised):
    """What `meta_surrogacy` returns."""

    _trials: Trials
    _lines: dict[str, Line]
    _source: dict[str, Any]
    _doubts: list[str]
    _alpha: float

    @cached_property
    def table(self) -> pd.DataFrame:
        """For each line: `intercept` and `slope`, between log hazard ratios; `r2` and `r`, with
        limits ending ``_lower`` and ``_upper``; and `ste`, the surrogate threshold effect as a
        hazard ratio. What has no estimate is NaN, and `notes` says why."""
        rows = {name: line.row() for name, line in self._lines.items()}
        return pd.DataFrame(rows).T.reindex(pd.Index(METHODS, name="method"))

    @property
    def boundary(self) -> bool:
        """True if sampling error explains all the scatter: the adjusted R² has only an interval."""
        return bool(wording.boundary(self._lines))

    @property
    def effects(self) -> pd.DataFrame:
        """The trials used, with the columns of `trial_effects`."""
        trials, e = self._trials, self._trials.effects
        columns = {"trial": trials.names, "n": np.nan if trials.sizes is None else trials.sizes}
        columns |= {"surrogate": e.x, "surrogate_se": e.x_se, "outcome": e.y}
        return pd.DataFrame(columns | {"outcome_se": e.y_se, "correlation": e.correlation})

    @property
    def sensitivity(self) -> pd.DataFrame | None:
        """The adjusted row of `table`, and `boundary`, at each correlation within trials that
        was assumed. None if none had to be."""
        line = self._lines.get("adjusted")
        if not isinstance(line, Envelope):
            return None
        rows = [each.row() | {"boundary": bool(each.fit.boundary)} for each in line.lines.values()]
        return pd.DataFrame(rows, pd.Index(line.lines, name="correlation"))

    @cached_property
    def _held_out(self) -> dict[str, pd.DataFrame]:
        e, tables = self._trials.effects, {}
        for name in METHODS:
            logs = np.full((len(e), 3), np.nan)
            if name in self._lines and len(e) > 3:
                logs[:] = [self._lines[name].held_out(k) for k in range(len(e))]
            table = pd.DataFrame(
                np.exp(logs.clip(-700, 700)), columns=["predicted", "lower", "upper"]
            )
            covered = pd.Series((logs[:, 1] <= e.y) & (e.y <= logs[:, 2]), dtype="boolean")
            tables[name] = table.assign(covered=covered.mask(table["upper"].isna()))
        return tables

    @property
    def leave_one_out(self) -> pd.DataFrame:
        """A row a trial, in hazard ratios: its `surrogate_hr`; its `observed` effect on the
        outcome; and that estimate as `predicted` from the other trials by the adjusted line,
        with `lower`, `upper` and whether it was `covered`. The same four for the other lines
        begin ``ordinary_`` and ``weighted_``."""
        e, tables = self._trials.effects, self._held_out
        own = {"trial": self._trials.names, "surrogate_hr": np.exp(e.x), "observed": np.exp(e.y)}
        others = [tables[name].add_prefix(f"{name}_") for name in ("ordinary", "weighted")]
        return pd.concat([pd.DataFrame(own), tables["adjusted"], *others], axis=1)

    @property
    def notes(self) -> list[str]:
        """The cautions that the summary prints."""
        left_out = self._source.get("left_out")
        notes = [
            *self._doubts,
            f"Left out {count(len(left_out), 'trial')}. {describe_left_out(left_out)}"
            if left_out
            else "",
            *self._source.get("notes", []),
            *self._trials.notes,
            wording.assumption(self._lines.get("adjusted")),
        ]
        return list(filter(None, notes))

    def _line(self, method: str) -> Line:
        check_choice("method", method, METHODS)
        if method not in self._lines:
            raise CcoxError(
                f"The adjusted line needs {wording.FEWEST_ADJUSTED} trials, and there are "
                f'{len(self._trials.names)}. Use method="ordinary", with caution.'
            )
        return self._lines[method]

    def predict(
        self,
        hr: Any,
        lower: Any = None,
        upper: Any = None,
        *,
        se: Any = None,
        method: str = "adjusted",
    ) -> pd.DataFrame:
        """The effect on the outcome in a new trial, from its effect on the surrogate.

        Parameters
        ----------
        hr, lower, upper : float or array
            The new trial's hazard ratio on the surrogate, and its 95% limits. Without limits or
            `se`, the hazard ratio is taken as exact.
        se : float or array, optional
            In place of the limits, the standard error of the log hazard ratio.
        method : {"adjusted", "ordinary", "weighted"}
            The adjusted line predicts the trial's true effect. The others predict the estimate
            that a trial like those analysed would report.

        Returns
        -------
        pandas.DataFrame
            A row for each new trial: `surrogate_hr`, and the outcome's `hr`, `lower` and `upper`.
        """
        line = self._line(method)
        index, x, errors, doubts = read_new(hr, lower, upper, se)
        for doubt in doubts + self._prediction_doubts(x, method):
            warn(doubt)
        logs = np.column_stack([x, list(map(line.predict, x, errors))])
        return pd.DataFrame(np.exp(logs), index, ["surrogate_hr", "hr", "lower", "upper"])

    def _prediction_doubts(self, x: Any, method: str) -> list[str]:
        seen = self._trials.effects.x
        low, high = seen.min(), seen.max()
        far = x[np.abs(x - (low + high) / 2) > 0.75 * (high - low)]
        doubts = {
            f"A hazard ratio of {listing(f'{ratio:.3g}' for ratio in np.exp(far))} is far outside "
            f"those of the trials, {math.exp(low):.2f} to {math.exp(high):.2f}, so its prediction "
            "is an extrapolation.": len(far) > 0,
            "These trials show no variation in true effects, so the adjusted prediction rests on "
            "the model's assumptions more than on the data.": (
                method == "adjusted" and wording.boundary(self._lines) == "point"
            ),
        }
        return [doubt for doubt, applies in doubts.items() if applies]

    @property
    def _weight(self) -> str:
        return "precision on the outcome" if self._trials.sizes is None else "number of patients"

    def _endpoints(self, labels: Any) -> list[str]:
        columns, stored = (self._source.get(key, {}) for key in ("endpoints", "endpoint_labels"))
        return wording.endpoint_names(labels, columns, stored)

    def _shown(self, method: str | None) -> str:
        if method is None:
            return "weighted" if math.isnan(self.table.loc["adjusted", "slope"]) else "adjusted"
        self._line(method)
        return method

    def plot(self, ax: Any = None, *, method: str | None = None, labels: Any = None) -> Any:
        """A bubble for each trial, the lines, and one line's prediction band and threshold.

        `method` is by default "adjusted", or "weighted" where there is no adjusted line. `labels`
        may name the "surrogate" and the "outcome". Returns the axes.
        """
        trials, method = self._trials, self._shown(method)
        sizes = trials.effects.y_se**-2 if trials.sizes is None else trials.sizes
        return bubble_plot(self._lines, method, sizes, self._weight, self._endpoints(labels), ax)

    def plot_leave_one_out(
        self, ax: Any = None, *, method: str | None = None, labels: Any = None
    ) -> Any:
        """Each trial's effect on the outcome, beside its prediction from the other trials.

        The arguments are those of `plot`. Returns the axes.
        """
        method = self._shown(method)
        if len(self._trials.names) < 4:
            raise CcoxError("Too few trials: leaving one out of three gives no interval to draw.")
        table = self.leave_one_out.iloc[:, :3].join(self._held_out[method])
        return held_out_plot(table, method, self._alpha, self._endpoints(labels)[1], ax)

    def summary(
        self, new_trial: Any = None, *, labels: Any = None, style: str = "default"
    ) -> Report:
        """The three lines, how they predict trials left out, and how firm it all is.

        `new_trial` is a hazard ratio on the surrogate, or that and its 95% limits, to predict
        from. `labels` is as in `plot`, and ``style="journal"`` gives a shorter table of lines.
        """
        check_choice("style", style, STYLES)
        names, lines, notes = self._endpoints(labels), self._lines, self.notes
        words = dict(zip(("surrogate", "outcome"), names, strict=True))
        sizes, source = self._trials.sizes, self._source
        facts = {
            "Formula": source.get("formula"),
            "Treatment": source.get("contrast"),
            "Trials": f"{len(self._trials.names):,}"
            + ("" if sizes is None else f", with {sizes.sum():,.0f} patients"),
            "Weighted by": self._weight,
        }
        blocks: list[Block] = [
            Table([(name, fact) for name, fact in facts.items() if fact]),
            *meta_tables.line_tables(lines, style == "journal"),
            Figure(
                f"Each trial's effects of treatment on {names[0]} and on {names[1]}.",
                partial(self.plot, labels=words),
            ),
        ]
        if len(self._trials.names) > 3:
            blocks += [
                meta_tables.validation(self._held_out, self._trials.effects, self._alpha),
                Figure(
                    f"Each trial's effect on {names[1]}, and its prediction from the other trials.",
                    partial(self.plot_leave_one_out, labels=words),
                ),
            ]
        if new_trial is not None:
            given = np.ravel(new_trial).tolist()
            if len(given) not in (1, 3):
                raise CcoxError(
                    "new_trial must be a hazard ratio, or that and its limits: (0.7, 0.55, 0.89)."
                )
            hr, lower, upper = [*given, None, None][:3]
            _, x, error, doubts = read_new(hr, lower, upper, None)
            blocks.append(meta_tables.new_trial(lines, x[0], error[0], names))
            notes += doubts + self._prediction_doubts(x, "adjusted")
        reading = [wording.association(lines), wording.threshold(lines, *names), wording.LIMITS]
        return Report(
            "Surrogacy across trials",
            [*blocks, Prose("Reading", reading), notes_block(notes)],
            methods=wording.methods(lines, source, self._weight),
        )
