"""The models behind the report, all derived from the user's one formula."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ccox.core.arrays import Array
from ccox.errors import CcoxError, count, suggest
from ccox.formula.evaluating.columns import Table
from ccox.formula.from_arrays import unused_name
from ccox.formula.reading.syntax import term_label, term_text
from ccox.inference.lookahead import look_ahead
from ccox.interface import arguments
from ccox.model import CensoredCox, ccox
from ccox.results import CensoredCoxResults

#: Options that mean the same to a model without cens().
_COMMON = ("ties", "maxiter", "cov_type", "progress", *arguments.RESAMPLING)


class Trial:
    """The adjusted model, and the companions that leave the surrogate out or recast it.

    Attributes
    ----------
    term : the treatment's term
    notes : what the user should know of how the companions were built
    """

    def __init__(
        self,
        formula: str,
        frame: pd.DataFrame,
        treatment: str,
        context: Mapping[str, Any],
        options: Mapping[str, Any],
    ) -> None:
        self._frame, self._context, self._options = frame, context, options
        self.model = CensoredCox.from_formula(
            formula,
            frame,
            context=context,
            **arguments.pick(options, arguments.MODEL + arguments.ROWS),
        )
        dataset = self.model._dataset
        self._formula, self._memory, self._design = (
            dataset.encoder.formula,
            dataset.encoder.memory,
            dataset.design,
        )
        self._check_shape()
        self.term, self.notes = self._treatment_term(treatment), list[str]()
        right = self._formula.right
        parts = [term_text(term) for term in right.terms if not any(f.censored for f in term)]
        parts += [f"strata({', '.join(e.text for e in right.strata)})"] * bool(right.strata)
        parts += [f"cluster({right.cluster.text})"] if right.cluster else []
        # An offset is a known effect on the outcome, and says nothing of the surrogate.
        self._surrogate_side = " + ".join(parts)
        self._outcome_side = " + ".join(parts + [f"offset({e.text})" for e in right.offsets])

        bounds = self._design.bounds
        self._seen = np.isfinite(bounds.upper)
        self._time = np.where(self._seen, bounds.upper, bounds.lower)
        self.look_ahead = look_ahead(self._design)
        self._rounding = 1e-7 * (self._design.stop + self._design.stop.mean())
        self._onset = self._date_progression()
        if bounds.kind == "interval":
            self.notes.append(
                "Outside the adjusted model, progression is dated at the upper end of its "
                "interval, the visit at which it was found."
            )

    def _check_shape(self) -> None:
        if self._formula.censoring not in ("right", "interval"):
            raise CcoxError(
                "prentice() needs the surrogate as a time to an event, right- or "
                "interval-censored, as in Surv(os, os_event) ~ cens(pfs, pfs_event) + trt."
            )
        if self._design.start is not None or len(self._design.one_row_per_subject()) < len(
            self._design
        ):
            raise CcoxError(
                "prentice() needs one row for each patient, followed from randomisation: "
                "Surv(time, event)."
            )

    def _treatment_term(self, treatment: str) -> str:
        def columns(term: Any) -> set[str]:
            return {name for factor in term for name in self._memory.columns_of(factor)}

        terms = self._formula.right.terms
        ordinary = [term for term in terms if not any(factor.censored for factor in term)]
        named = [
            term
            for term in ordinary
            if treatment == term_label(term) or columns(term) == {treatment}
        ]
        if not named:
            hint = suggest(treatment, map(term_label, ordinary)) if ordinary else ""
            raise CcoxError(
                f"The treatment `{treatment}` is not a term of the formula. Add it. {hint}".strip()
            )
        if others := [
            term for term in terms if term is not named[0] and columns(term) & columns(named[0])
        ]:
            raise CcoxError(
                f"The treatment also enters `{term_label(others[0])}`, so it has no one effect to "
                "explain. Remove that term here, and test it separately with ccox()."
            )
        return term_label(named[0])

    def _fit(self, left: str, right: str, frame: pd.DataFrame, **rows: Any) -> CensoredCoxResults:
        common = arguments.pick(self._options, _COMMON)
        return ccox(f"{left} ~ {right}", frame, context=self._context, **common, **rows)

    def adjusted(self) -> CensoredCoxResults:
        return self.model.fit(**arguments.pick(self._options, arguments.FIT))

    def outcome(self) -> CensoredCoxResults:
        """The outcome on treatment, among all patients whatever is known of their surrogate."""
        outcome = self._formula.outcome
        left = f"Surv({outcome.stop.text}, {outcome.event.text})"
        return self._fit(
            left, self._outcome_side, self._frame, **arguments.pick(self._options, arguments.ROWS)
        )

    def surrogate(self) -> CensoredCoxResults:
        """The surrogate, as an outcome, on treatment."""
        censored = self._formula.right.censored
        assert censored is not None
        if censored.kind == "interval":
            return self._derived(
                np.arange(len(self._design)),
                self._surrogate_side,
                time=self._time,
                event=self._seen,
            )
        left = f"Surv({censored.first.text}, {censored.second.text})"
        return self._fit(
            left, self._surrogate_side, self._frame, **arguments.pick(self._options, arguments.ROWS)
        )

    def _date_progression(self) -> Array:
        """When each patient progressed alive, in the outcome's unit; infinity for never."""
        stop, bound = self._design.stop, self.look_ahead
        unit, slack = (1.0, 0.0) if bound is None else (bound.unit, bound.slack)
        time, margin = self._time / unit, slack + self._rounding
        early, late = time < stop - margin, time > stop + margin
        notes = {
            f"The surrogate appears to be in other units, {unit:.6g} to one of the outcome's, and "
            "was converted for the time-dependent and landmark models.": unit != 1,
            "The two times appear to be rounded or counted differently, so those within "
            f"{slack:.2g} "
            "of each other were taken as equal in telling deaths from progressions.": slack > 0,
            f"For {count((early & ~self._seen).sum(), 'patient')}, follow-up for progression ended "
            "before follow-up for the outcome. The time-dependent and landmark models count them "
            "as not progressed.": (early & ~self._seen).any(),
            f"For {count((late & self._seen).sum(), 'patient')}, the surrogate's event is after "
            "the outcome time, and the time-dependent and landmark models ignore it. Those models "
            "are "
            "wrong unless both times have the same unit and origin.": (late & self._seen).any(),
        }
        self.notes += [note for note, applies in notes.items() if applies]
        # A patient last seen alive on the day of progression has progressed; one who died has not.
        last_day = ~early & ~late & ~self._design.event
        onset = np.where(early, time, np.where(last_day, stop, np.inf))
        return np.where(self._seen, np.where(onset < self._rounding, 0, onset), np.inf)

    def time_dependent(self) -> CensoredCoxResults:
        """Progression as a covariate that switches on when it happens. A death is not one."""
        design, onset, rounding = self._design, self._onset, self._rounding
        switches = onset < design.stop
        before = np.flatnonzero(onset > 0)
        after = np.flatnonzero(switches)
        rows = np.append(before, after)
        start = np.append(np.zeros(len(before)), onset[after])
        stop = np.append(np.where(switches, onset, design.stop)[before], design.stop[after])
        event = np.append((design.event & ~switches)[before], design.event[after])
        progression = np.append(np.zeros(len(before)), np.ones(len(after)))
        order = np.argsort(rows, kind="stable")
        columns = {"start": start, "stop": stop, "event": event, "progression": progression}
        return self._derived(
            rows[order],
            self._outcome_side,
            (stop > rounding[rows])[order],
            **{k: v[order] for k, v in columns.items()},
        )

    def landmark(self, time: float) -> CensoredCoxResults:
        """Progression by `time`, among patients still followed after it."""
        design, limit = self._design, time * (1 + 1e-9)
        progression = (self._onset <= limit).astype(float)
        rows, alive = np.arange(len(design)), design.stop > limit
        return self._derived(
            rows,
            self._outcome_side,
            alive,
            time=design.stop,
            event=design.event,
            progression=progression,
        )

    def _derived(
        self, rows: Array, right: str, subset: Array | None = None, **columns: Array
    ) -> CensoredCoxResults:
        """Fit to some of the design's rows, perhaps repeated, with a new outcome in `columns`."""
        table, positions = Table(self._frame), self._design.positions[rows]
        frame = self._frame.iloc[positions].copy()
        for name in self._memory.columns:
            if name not in table.names and name in self._context:
                frame[name] = table.aligned(self._context[name], name).take(positions).values
        names = {role: unused_name(role, frame) for role in columns}
        frame = frame.assign(**{names[role]: values for role, values in columns.items()})
        if "progression" in names:
            right = f"{names.pop('progression')} + {right}"
        weights = None if self._design.weights is None else self._design.weights[rows]
        return self._fit(
            f"Surv({', '.join(names.values())})",
            right,
            frame,
            weights=weights,
            subset=subset,
            id=positions,
        )
