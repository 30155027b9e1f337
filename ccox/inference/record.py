"""Everything that a summary says of a fit, as plain values with no patient's data in them."""

from dataclasses import dataclass

import numpy as np

from ccox.core.design import take
from ccox.covariate.table import CURVES
from ccox.errors import count
from ccox.estimators.table import ESTIMATORS
from ccox.inference.fitted import Fitted
from ccox.inference.hypotheses import INDEPENDENCE, model_tests
from ccox.inference.lookahead import look_ahead
from ccox.inference.variance import Covariance, assumes_too_much
from ccox.inference.wild import wild_notes

#: From this share of unplaced mass, the summary says that it may matter.
_HEAVY_TAIL = 0.1
_TAILS = {
    "drop": "ignored",
    "largest": "put on the {} value",
    "exponential": "spread over an exponential tail",
}


@dataclass(frozen=True)
class Record:
    """`facts` are the summary's header; `tests` are chi-squares for the whole model."""

    title: str
    facts: dict[str, str]
    tests: dict[str, float]
    null_loglik: float


def make_record(fit: Fitted, cov: Covariance) -> Record:
    problem, design, options = fit.problem, fit.dataset.design, fit.problem.options
    bounds, sets = design.predictors.bounds, problem.sets
    facts = {"Formula": fit.dataset.encoder.formula.text}
    if bounds is not None:
        facts["Estimator"] = ESTIMATORS[options.estimator].label
    unplaced = problem.unplaced(fit.params)
    if unplaced is not None and options.curve is not None and options.tail is not None:
        given = "" if options.given is None else f" given {options.given}"
        fate = _TAILS[options.tail].format(
            "smallest" if design.bounds.kind == "left" else "largest"
        )
        mass = f"{unplaced:.1%} of mass unplaced, {fate}" if unplaced else "no mass unplaced"
        label = CURVES[options.curve].label
        if problem.is_full_likelihood:
            label = (
                f"{label if CURVES[options.curve].regresses else 'nonparametric'}, fitted jointly"
            )
        facts["Curve"] = f"{label}{given}; {mass}"
    facts["Rows"] = (
        f"{len(sets):,} used of {len(fit.dataset.index):,}, with {count(len(sets.events), 'event')}"
    )
    if dropped := fit.dropped():
        facts["Dropped"] = "\n".join(f"{len(rows):,}: {reason}" for reason, rows in dropped.items())
    if bounds is not None:
        observed = int(bounds.exact[problem.rows].sum())
        facts["Covariate"] = (
            f"{observed:,} observed and {len(sets) - observed:,} {bounds.kind}-censored among rows "
            "used"
        )
    if design.subject is not None:
        facts["Subjects"] = f"{len(np.unique(design.subject[problem.rows])):,}"
    if sets.strata is not None:
        facts["Strata"] = f"{len(sets.stratum_ends):,}"
    if sets.weights is not None:
        facts["Weights"] = f"total {sets.weights.sum():,.6g}"
    facts |= {"Ties": options.ties.capitalize(), "Standard errors": cov.description}
    null = problem.evaluate(np.zeros(len(fit.params)))
    title = "Cox regression" + ("" if bounds is None else " with a censored covariate")
    return Record(title, facts, model_tests(fit, null, cov.kind == "robust"), null.loglik)


def make_notes(fit: Fitted, cov: Covariance) -> list[str]:
    """The cautions, gravest first."""
    problem, design, trouble = fit.problem, fit.dataset.design, fit.solution.trouble
    notes = [*filter(None, [trouble]), *fit.dataset.doubts, *wild_notes(fit), *cov.notes]
    bounds = design.predictors.bounds
    if bounded := look_ahead(design):
        notes.append(bounded.note(design.columns.covariate, design.bounds.kind == "interval"))
    if not trouble:
        notes += problem.notes(fit.params)
    if bounds is not None and not bounds.exact.all():
        account = ESTIMATORS[problem.options.estimator].account
        notes += [account] if account else []
        if cov.kind == "bootstrap" and "standard errors ignore" in account:
            notes[-1] = f"{account.partition('. ')[0]}. The bootstrap repeats that step each time."
        notes += _curve_notes(fit)
    if assumes_too_much(design) and len(fit.params):
        notes.append(INDEPENDENCE)
    return notes + fit.dataset.notes


def _curve_notes(fit: Fitted) -> list[str]:
    """Where the data say too little about the covariate for any curve to help."""
    curve, design, notes = fit.problem.curve, fit.dataset.design, []
    if curve is None or fit.solution.trouble:
        return []
    bounds, unplaced = design.bounds, fit.problem.unplaced(fit.params) or 0
    if unplaced > _HEAVY_TAIL:
        effect = "the estimate may depend on how that part is spread"
        if fit.problem.options.tail == "largest":
            effect = "putting it all at the last recorded value may exaggerate the effect"
        notes.append(
            f"{unplaced:.0%} of the covariate's distribution lies beyond its observed values, and "
            f"{effect}. diagnose() compares the tails."
        )
    between = np.flatnonzero(bounds.informative & ~bounds.exact)
    if len(between):
        reach = curve.reach(bounds.take(between), take(design.predictors.given, between), "drop")
        if (single := int((reach.high - reach.low == 1).sum())) > len(design) / 4:
            notes.append(
                f"For {count(single, 'row')} the curve has just one value in the interval, as when "
                "everyone has the same visits. That amounts to imputing a midpoint, which is "
                "biased if the hazard changes much across an interval."
            )
    if open_below := int(np.isneginf(bounds.lower).sum()):
        notes.append(
            f"The covariate has no lower end in {count(open_below, 'row')}. Mass below the "
            "smallest upper end sits on that end. If the covariate cannot be negative, give 0 as "
            "the lower end."
        )
    return notes
