"""What the report across trials says: the figures, how firm they are, and no verdict."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ccox.association.lines import Adjusted, Envelope, Interval, Line
from ccox.report.document import percent
from ccox.report.labels import Labels

#: The random-effects model has five parameters.
FEWEST_ADJUSTED = 5

LIMITS = (
    "These figures describe treatments like those in these trials. A treatment that works in "
    "another way may not follow the line, and no figure here makes a surrogate valid: that is a "
    "judgement, which also rests on biology and on the decision at stake."
)
_BOUNDARIES = {
    "point": "The adjusted line, its R² and its threshold have no estimate (REML is at a "
    "boundary). The effects differ between trials by no more than their sampling errors explain, "
    "so these trials cannot show how true effects go together.",
    "line": "The adjusted R² has no estimate (REML is at a boundary); use its interval. The "
    "trials lie no further from the line than their sampling errors explain. That is common when "
    "trials are few or small, and does not show that R² is 1.",
}


def share(value: float, places: int = 2) -> str:
    """An R² or R. One that is short of 1 is never rounded up to it."""
    text = f"{value:z.{places}f}"
    return f">{1 - 10**-places:.{places}f}" if float(text) == 1 else text


def span(interval: Interval, places: int = 2) -> str:
    estimate, lower, upper = interval
    limits = f"({lower:z.{places}f} to {upper:z.{places}f})"
    return f"{'none' if math.isnan(estimate) else share(estimate, places)} {limits}"


def endpoint_names(labels: Any, columns: Sequence[str], stored: Mapping[str, str]) -> list[str]:
    """The reader's words for the surrogate and the outcome, whose `columns` may be unknown."""
    words, roles = Labels.of(labels, stored), ("surrogate", "outcome")
    words.check({}, [*roles, *columns])
    names = [words.column(name) for name in columns] or [f"the {role}" for role in roles]
    return [words.own(role) or name for role, name in zip(roles, names, strict=True)]


def boundary(lines: Mapping[str, Line]) -> str:
    line = lines.get("adjusted")
    return line.fit.boundary if isinstance(line, Adjusted | Envelope) else ""


def doubts(lines: Mapping[str, Line]) -> list[str]:
    """The cautions that also warn."""
    ordinary = lines["ordinary"]
    found = {
        f"Too few trials: {len(ordinary.effects)} are not enough for the adjusted line, which "
        f"needs {FEWEST_ADJUSTED}. The other two say little, whatever their R².": (
            "adjusted" not in lines
        ),
        _BOUNDARIES.get(boundary(lines), ""): bool(boundary(lines)),
        "The estimates lie exactly on a line, which separate estimates never do. Check that one "
        "endpoint's column is not made from the other's.": ordinary.r2[0] > 1 - 1e-11,
    }
    return [note for note, applies in found.items() if applies]


def association(lines: Mapping[str, Line]) -> str:
    ordinary, adjusted = lines["ordinary"], lines.get("adjusted")
    k = len(ordinary.effects)
    if adjusted is None:
        return f"With only {k} trials, the association between effects cannot be judged."
    estimate, lower, upper = adjusted.r2
    limits = f"{percent(1 - adjusted.alpha)} interval {lower:.2f} to {upper:.2f}"
    found = "has no point estimate" if boundary(lines) else f"is {share(estimate)}"
    text = (
        "R² is the share of the variation in the trials' effects on the outcome that their effects "
        f"on the surrogate explain. Allowing for the sampling errors of the {k} trials, it {found} "
        f"({limits})."
    )
    if lower < 0.25 and upper > 0.7:
        text += " These trials cannot tell a weak association from a strong one."
    elif upper - lower > 0.4:
        text += " That interval is wide, so the strength of the association is not settled."
    if adjusted.r[2] < 0:
        text += (
            " The association is negative: a better effect on one endpoint goes with a worse one "
            "on the other."
        )
    elif adjusted.slope < 0:
        text += " The line slopes downwards, though the interval for R includes 0."
    if k < 10:
        text += " With fewer than ten trials, any one of them can change the picture."
    within = np.median(adjusted.effects.correlation)
    text += f" The ordinary R², {share(ordinary.r2[0])}, takes the estimates as exact"
    if isinstance(adjusted, Envelope) or within < 0.3:
        return f"{text}, and their errors can move it either way."
    return (
        f"{text}. A trial's two estimates come from the same patients, and their errors are "
        f"typically correlated by {within:.2f}. That would give an R² of about {within**2:.2f} "
        "even if every trial had the same true effects."
    )


def threshold(lines: Mapping[str, Line], surrogate: str, outcome: str) -> str:
    name = "adjusted" if "adjusted" in lines else "ordinary"
    line = lines[name]
    if line.benefit_below == math.inf:
        return (
            f"The {name} line gives no surrogate threshold effect, because it predicts a benefit "
            f"on {outcome} at every hazard ratio on {surrogate} in or near the range of these "
            "trials."
        )
    if math.isnan(line.threshold):
        return (
            f"The {name} line gives no surrogate threshold effect: these trials show no hazard "
            f"ratio on {surrogate} below which a benefit on {outcome} is always predicted."
        )
    text = (
        f"By the {name} line, the surrogate threshold effect is {math.exp(line.threshold):.2f}: a "
        f"hazard ratio on {surrogate} below that predicts a benefit on {outcome}."
    )
    if name == "adjusted":
        text += (
            " That is for a true effect; a new trial's estimate has an error of its own, which "
            "predict() allows for."
        )
    if line.threshold < line.effects.x.min():
        text += " No trial here had so strong an effect, so it is an extrapolation."
    elif line.threshold > line.effects.x.max():
        text += " No trial here had so weak an effect, so it is an extrapolation."
    return text


def assumption(line: Line | None) -> str:
    """How an unknown correlation within trials was treated."""
    if not isinstance(line, Envelope):
        return ""
    subject = "Where not given, the correlation between a trial's two estimates"
    if len(line.lines) == 1:
        return f"{subject} was taken as {line.middle:g}."
    return (
        f"{subject} was varied from {min(line.lines):g} to {max(line.lines):g}. Adjusted estimates "
        f"are those at {line.middle:g}. Each interval spans the results at all the values tried, "
        "and the threshold is the lowest of theirs."
    )


def methods(lines: Mapping[str, Line], source: Mapping[str, Any], weight: str) -> str:
    parts = [
        "Within each trial, the effects of treatment on the two endpoints were estimated by Cox "
        f"models ({str(source.get('ties')).capitalize()}'s method for ties), with their covariance "
        "from the dfbeta residuals."
        if source
        else "",
        "Log hazard ratios on the outcome were regressed on those on the surrogate by least "
        f"squares, unweighted and weighted by {weight}, with Fisher's interval for R.",
        "To allow for estimation error, a bivariate random-effects model was fitted by restricted "
        "maximum likelihood, with a profile-likelihood interval for its correlation. Its "
        "predictions averaged over the covariance between trials, under a weak prior."
        if "adjusted" in lines
        else "",
        assumption(lines.get("adjusted")),
        "The surrogate threshold effect was the hazard ratio on the surrogate at which the upper "
        f"limit of the {percent(1 - lines['ordinary'].alpha)} prediction interval for the outcome "
        "was 1. Predictions were checked by leaving out each trial in turn.",
    ]
    return " ".join(filter(None, parts))
