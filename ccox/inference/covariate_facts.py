"""What a summary, and a methods paragraph, say of the censored covariate."""

from collections.abc import Iterator

import numpy as np

from ccox.core.bounds import Bounds
from ccox.core.design import take
from ccox.core.options import Options
from ccox.covariate.shift import EndRisk
from ccox.covariate.table import CURVES
from ccox.covariate.tails import tail_of
from ccox.errors import count, listing
from ccox.estimators.table import ESTIMATORS
from ccox.inference.fitted import Fitted

#: A shift with a standard error above this says only which way the risk lies.
VAGUE = 3.0


def method_facts(fit: Fitted) -> Iterator[tuple[str, str]]:
    options, design = fit.problem.options, fit.dataset.design
    yield "Estimator", ESTIMATORS[options.typed].label
    if options.auto:
        yield "Chosen", as_typed(options)
    unplaced = fit.problem.unplaced(fit.params)
    if unplaced is None or options.curve is None:
        return
    rule, kind = tail_of(options.tail), design.bounds.kind
    goes_on = CURVES[options.curve].extrapolates(options.tail)
    fate = rule.parametric_fate if goes_on else rule.fate
    fate = fate.format(last="smallest" if kind == "left" else "largest")
    risks = [] if fit.solution.trouble else fit.problem.end_risks(fit.params, fit.cov)
    if rule.shifted and not risks and not fit.solution.trouble:
        fate = "needs no risk of its own here"
    mass = "up to " * (kind == "several")
    mass += f"{unplaced:.1%} lies beyond the observed values, and {fate}"
    mass = mass if unplaced else "none lies beyond the observed values"
    yield "Distribution", f"{_curve_words(options, kind == 'several')}; {mass}"
    if risks:
        against = "the curve's own risk" if goes_on else "a patient at that value"
        lines = (_end_words(risk, design.columns.covariates, against) for risk in risks)
        yield "Unseen end", "\n".join(lines)


def as_typed(options: Options) -> str:
    names = ("estimator", "curve", "given", "tail", "max_support")
    values = {name: getattr(options, name) for name in names}
    spelt = {
        name: f'"{value}"'
        if isinstance(value, str) and not {'"', "\\"} & set(value)
        else repr(value)
        for name, value in values.items()
        if value is not None
    }
    return ", ".join(f"{name}={value}" for name, value in spelt.items())


def _curve_words(options: Options, several: bool = False) -> str:
    method, jointly = CURVES[str(options.curve)], options.estimator == "joint"
    label = "nonparametric" if jointly and not method.regresses else method.label
    given = "" if options.given is None else f" given {options.given}"
    return f"{'multivariate ' * several}{label}{given}{', fitted jointly' * jointly}"


def _end_words(risk: EndRisk, labels: tuple[str, ...], against: str) -> str:
    where = f"{'above' if risk.end.above else 'below'} {risk.end.value:.4g}"
    where = f"{labels[risk.end.covariate]} {where}" if labels else where
    if not risk.se < VAGUE:
        found = (
            "almost nobody has the outcome's event"
            if risk.shift < -VAGUE
            else "its risk is very uncertain"
        )
        return f"{where}: {found}"
    ratio, lower, upper = np.exp(risk.shift + np.array([0, -1.96, 1.96]) * risk.se)
    return f"{where}: HR {ratio:#.3g} (95% CI {lower:#.3g} to {upper:#.3g}) against {against}"


def counts(fit: Fitted) -> str:
    """How many values were observed, among the rows in the likelihood."""
    design = fit.dataset.design
    bounds = design.bounds.take(fit.problem.rows)
    if bounds.kind != "several":
        return f"{_counts(bounds)} among rows used"
    parts = zip(design.columns.covariates, bounds.parts(), strict=True)
    return "\n".join(f"{label}: {_counts(part)}" for label, part in parts)


def _counts(bounds: Bounds) -> str:
    observed, missing = int(bounds.exact.sum()), int(bounds.missing.sum())
    kinds = {bounds.kind: len(bounds.lower) - observed - missing}
    if bounds.kind == "interval" and bounds.informative.sum() == observed:
        left = int(np.isinf(bounds.lower).sum()) - missing
        kinds = {"left": left, "right": kinds["interval"] - left}
    parts = [f"{observed:,} observed", *(f"{n:,} {kind}-censored" for kind, n in kinds.items())]
    return listing(parts + [f"{missing:,} missing"] * (missing > 0))


def missing_notes(fit: Fitted) -> list[str]:
    bounds = fit.dataset.design.bounds.take(fit.problem.rows)
    if fit.problem.is_full_likelihood or not bounds.missing.any():
        return []
    return [
        "This estimator fills a missing value without regard to the outcome, which can bias every "
        'coefficient. With missing="model", use estimator="auto".'
    ]


def interval_notes(fit: Fitted) -> list[str]:
    """Where intervals say too little about the covariate for a step curve to help."""
    curve, design, notes = fit.problem.curve, fit.dataset.design, []
    if curve is None or design.bounds.kind != "interval":
        return []
    bounds = design.bounds
    between = np.flatnonzero(bounds.informative & ~bounds.exact)
    if len(between):
        reach = curve.reach(bounds.take(between), take(design.predictors.given, between), "drop")
        if (single := int((reach.high - reach.low == 1).sum())) > len(design) / 4:
            notes.append(
                f"For {count(single, 'row')} the curve has just one value in the interval, as when "
                "everyone has the same visits. That amounts to imputing a midpoint, which is "
                'biased if the hazard changes much across an interval. "auto" integrates over it.'
            )
    open_below = int((np.isneginf(bounds.lower) & ~bounds.missing).sum())
    if open_below and not tail_of(fit.problem.options.tail).shifted:
        notes.append(
            f"The covariate has no lower end in {count(open_below, 'row')}. Mass below the "
            "smallest upper end sits on that end, which can bias the estimate. "
            'estimator="auto" gives those patients a risk of their own.'
        )
    return notes


def describe(options: Options) -> str:
    """The treatment of censored values, for a methods paragraph."""
    if options.curve is None:
        return ESTIMATORS[options.estimator].account.partition(". ")[0].rstrip(".") + "."
    method, rule = CURVES[options.curve], tail_of(options.tail)
    opening = {
        "joint": "The full likelihood was integrated over each censored value, and maximised over "
        "the coefficients, the baseline hazard and the covariate's distribution together",
        "weighted": "A censored patient's relative risk was averaged over the covariate's "
        "distribution, in the partial likelihood of Lin, Halabi and Choi",
    }.get(options.estimator, ESTIMATORS[options.estimator].account.partition(". ")[0])
    fate = rule.parametric_fate if method.extrapolates(options.tail) else rule.fate
    for present, past in (("is ", "was "), ("has ", "had "), ("follows ", "followed ")):
        fate = fate.replace(present, past, 1) if fate.startswith(present) else fate
    model = _curve_words(options).removesuffix(", fitted jointly").replace(" model", "", 1)
    name, given, rest = model.partition(" given ")
    model = f"a {name} model{given}{rest}"
    return (
        f"{opening}. That distribution was estimated by {model}. Any part of it beyond the "
        f"observed values {fate.format(last='last')}."
    )
