"""The table of tails: what becomes of the mass beyond the last observed value."""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Tail:
    """One treatment of the unseen end.

    Attributes
    ----------
    fate, parametric_fate : how the summary says it of a step curve and of a parametric one;
        empty for a kind of curve that it does not apply to
    on_last : the mass sits on the last recorded value
    extends : it is spread exponentially beyond that value
    shifted : it has a relative risk of its own
    slopes : that risk may vary with the other covariates
    """

    fate: str
    parametric_fate: str = ""
    on_last: bool = False
    extends: bool = False
    shifted: bool = False
    slopes: bool = False


TAILS = {
    "drop": Tail("is left out"),
    "largest": Tail("is put on the {last} recorded value", on_last=True),
    "exponential": Tail("is spread over an exponential tail", extends=True),
    "free": Tail(
        "has a risk of its own",
        "follows the curve, with a risk of its own",
        on_last=True,
        shifted=True,
        slopes=True,
    ),
    "curve": Tail("", "follows the curve"),
}
#: The alternative in test_tail(), which users cannot choose: one shift for each end.
LEVEL = "level"
_PRIVATE = {LEVEL: replace(TAILS["free"], slopes=False)}


def tail_of(name: str | None) -> Tail:
    assert name is not None, "only for an estimator that uses a curve"
    return TAILS.get(name) or _PRIVATE[name]
