"""The one reading of which events are progressions, and when they fell on the outcome's clock."""

import ast
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ccox.core.arrays import Array
from ccox.core.clocks import UNITS, Clocks
from ccox.errors import CcoxError, count
from ccox.formula.reading.expression import Expression, Masked

#: Names a few of the rows at which a mask is true.
Namer = Callable[[Array], str]
#: A wrong unit puts most surrogates after the outcome. Some designs rightly have a quarter there.
_MOST_LATE = 0.5
_SAY_WHICH = (
    "pass progression=, a column or an expression that is true where the event is a progression "
    "and not a death, such as progression=\"cause == 'progression'\""
)


class UnclearHistoryError(CcoxError):
    """The data do not show who progressed when. The message says what to pass."""


@dataclass(frozen=True)
class History:
    """Who progressed while alive and in follow-up, and when.

    Attributes
    ----------
    onset : the time of progression in the outcome's unit; infinity for none
    unit : the surrogate's units to one of the outcome's
    notes : what the user should know of the reading; `doubts` are those that also warn
    """

    onset: Array
    unit: float
    notes: list[str]
    doubts: list[str]

    @property
    def progressed(self) -> Array:
        return np.isfinite(self.onset)

    def at(self, landmark: float, stop: Array) -> tuple[Array, Array]:
        """Who was still followed after `landmark`, and who had progressed by it."""
        limit = landmark * (1 + 1e-9)
        return stop > limit, self.onset <= limit


def read_history(
    clocks: Clocks, declared: Array | None, surrogate: Expression, outcome: Expression, name: Namer
) -> History:
    """`declared` is the user's word on which events are progressions.

    `surrogate` and `outcome` are the two times, as the formula has them.
    """
    if (clocks.value < 0).any():
        raise UnclearHistoryError(
            f"`{surrogate.label}` is negative ({name(clocks.value < 0)}), which a time cannot be. "
            "Correct those rows, or leave them out with `subset`."
        )
    unit = _unit(clocks, surrogate, outcome)
    if declared is None and (unsure := clocks.unsure(unit)).any():
        raise UnclearHistoryError(
            f"A death cannot be told from a progression: for {count(unsure.sum(), 'patient')} "
            f"({name(unsure)}), `{surrogate.label}` is close to the time of death, but seems to be "
            f"rounded or counted differently from `{outcome.label}`. Give both from the same "
            f"dates in the same way, or {_SAY_WHICH}."
        )
    gap, slack = clocks.gap(unit), 0.0 if clocks.unit else clocks.slack(unit)
    times = clocks.converted(unit)
    gap[times == clocks.time] = 0
    events = clocks.seen if declared is None else clocks.seen & declared
    onset = np.where(events & (gap > 0), times, np.inf)
    late, lost = clocks.late(unit, slack), ~clocks.seen & (gap > slack)
    # Without `declared`, an event on the day of death is taken for the death.
    last_day = events & (gap <= 0) & ~late & (~clocks.died | (declared is not None))
    remarks = {
        f"`{surrogate.label}` equals `{outcome.label}` exactly once {_conversion(unit)}, for "
        f"{count((gap == 0).sum(), 'patient')}, so it was converted to that unit.": unit != 1,
        f"For {count(late.sum(), 'patient')} ({name(late)}), `{surrogate.label}` is after "
        f"`{outcome.label}`. They count as not having progressed during follow-up.": late.any(),
        f"For {count(lost.sum(), 'patient')}, follow-up for progression ended before follow-up for "
        f"survival, and {(lost & clocks.died).sum():,} of them died later. They count as not "
        "having progressed, to the end.": lost.any(),
        f"For {count(last_day.sum(), 'patient')}, progression was found on the day of death or "
        "last contact. With no follow-up after it, it is not counted.": last_day.any(),
    }
    denied = clocks.seen & ~events & (gap > clocks.slack(unit) + 0.02 * clocks.time)
    doubts = [
        f"progression= is false for {count(denied.sum(), 'event')} well before the end of "
        f"follow-up ({name(denied)}), which cannot be deaths. They count as no progression; "
        "check the expression."
    ] * bool(denied.any())
    if late.mean() > _MOST_LATE:
        doubts.append(
            f"`{surrogate.label}` is after `{outcome.label}` for {late.mean():.0%} of patients, "
            "too many to be stray rows. Check that the two have the same unit and origin."
        )
    return History(onset, unit, [text for text, holds in remarks.items() if holds], doubts)


def _unit(clocks: Clocks, surrogate: Expression, outcome: Expression) -> float:
    """The proved unit; or 1, if nothing speaks against it."""
    both = f"`{surrogate.label}` and `{outcome.label}`"
    if clocks.unit is not None:
        if clocks.second_unit is not None:
            raise UnclearHistoryError(
                f"{both} seem to be in different units for different patients: some are equal "
                f"once {_conversion(clocks.unit)}, and others once "
                f"{_conversion(clocks.second_unit)}. Put every row in one unit."
            )
        return clocks.unit
    unit = clocks.apparent
    # Months of 30 or of 30.4375 days matter only in telling deaths, which is checked apart.
    if unit == 1 or (_factor(surrogate) is not None and abs(unit - 1) < 0.02):
        return 1.0
    # Other arithmetic may itself be the mistake, as when days are made months beside years.
    if clocks.pile is None and _is_confirmed(surrogate):
        return 1.0
    text = surrogate.text if surrogate.bare else f"({surrogate.label})"
    scaled = f"{text} / {unit:.7g}" if unit > 1 else f"{text} * {1 / unit:.7g}"
    if clocks.pile is None:
        raise UnclearHistoryError(
            f"{both} may be in different units: the first is "
            f"{'often above' if unit > 1 else 'nearly always far below'} the second, and they do "
            f"not coincide. Say what is so inside cens(), by arithmetic such as `{scaled}`, or "
            f"`{text} * 1` if the unit is the same. If the times were rounded, also {_SAY_WHICH}."
        )
    standard = "no standard unit makes them" if unit not in UNITS else "they are not"
    raise UnclearHistoryError(
        f"{both} seem to be in different units, and {standard} exactly equal at deaths. Convert "
        f"inside cens(), by arithmetic such as `{scaled}`. If the times were rounded, also "
        f"{_SAY_WHICH}."
    )


def _conversion(unit: float) -> str:
    return f"divided by {unit:.7g}" if unit > 1 else f"multiplied by {1 / unit:.7g}"


def _factor(time: Expression) -> ast.expr | None:
    """What the user last multiplied or divided the time by, to state its unit."""
    masked = Masked(time.text)
    tree = masked.tree(masked.text)
    if isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.Mult | ast.Div):
        return tree.right
    return None


def _is_confirmed(time: Expression) -> bool:
    """Whether the time ends in `* 1`, which says that its unit is the outcome's."""
    factor = _factor(time)
    return isinstance(factor, ast.Constant) and factor.value == 1
