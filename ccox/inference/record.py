"""Everything that a summary says of a fit, as plain values with no patient's data in them."""

from dataclasses import dataclass

import numpy as np

from ccox.errors import count
from ccox.estimators.table import ESTIMATORS
from ccox.inference.covariate_facts import counts, interval_notes, method_facts, missing_notes
from ccox.inference.fitted import Fitted
from ccox.inference.hypotheses import INDEPENDENCE, model_tests
from ccox.inference.lookahead import look_ahead
from ccox.inference.unseen import tail_notes
from ccox.inference.variance import Covariance, assumes_too_much
from ccox.inference.wild import wild_notes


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
        facts |= dict(method_facts(fit))
    facts["Rows"] = (
        f"{len(sets):,} used of {len(fit.dataset.index):,}, with {count(len(sets.events), 'event')}"
    )
    if dropped := fit.dropped():
        facts["Dropped"] = "\n".join(f"{len(rows):,}: {reason}" for reason, rows in dropped.items())
    if bounds is not None:
        facts["Covariates" if bounds.kind == "several" else "Covariate"] = counts(fit)
    if design.subject is not None:
        facts["Subjects"] = f"{len(np.unique(design.subject[problem.rows])):,}"
    if sets.strata is not None:
        facts["Strata"] = f"{len(sets.stratum_ends):,}"
    if sets.weights is not None:
        facts["Weights"] = f"total {sets.weights.sum():,.6g}"
    facts |= {"Ties": options.ties.capitalize(), "Standard errors": cov.description}
    null = problem.evaluate(np.zeros(len(fit.params)))
    title = "Cox regression" + (
        ""
        if bounds is None
        else " with censored covariates"
        if bounds.kind == "several"
        else " with a censored covariate"
    )
    return Record(title, facts, model_tests(fit, null, cov.kind == "robust"), null.loglik)


def make_notes(fit: Fitted, cov: Covariance) -> list[str]:
    """The cautions, gravest first."""
    problem, design, trouble = fit.problem, fit.dataset.design, fit.solution.trouble
    notes = [*filter(None, [trouble]), *fit.dataset.doubts, *wild_notes(fit), *cov.notes]
    bounds = design.predictors.bounds
    if bounded := look_ahead(design):
        notes.append(
            bounded.note(
                design.columns.covariate, design.bounds.kind == "interval", fit.dataset.index
            )
        )
    if not trouble:
        notes += [] if bounds is None or bounds.exact.all() else tail_notes(fit)
        notes += problem.notes(fit.params)
    if bounds is not None and not bounds.exact.all():
        account = ESTIMATORS[problem.options.estimator].account
        notes += [account] if account else []
        if cov.kind == "bootstrap" and "standard errors ignore" in account:
            notes[-1] = f"{account.partition('. ')[0]}. The bootstrap repeats that step each time."
        notes += [] if trouble else missing_notes(fit) + interval_notes(fit)
    if assumes_too_much(design) and len(fit.params):
        notes.append(INDEPENDENCE)
    return notes + fit.dataset.notes
