"""What was run, in sentences that could go into a paper."""

from collections.abc import Mapping

from ccox.core.options import Options
from ccox.errors import listing
from ccox.estimators import table
from ccox.formula.reading.syntax import Formula
from ccox.report.document import percent
from ccox.report.labels import Labels


def _censored(formula: Formula, labels: Labels) -> str:
    calls = getattr(formula.right, "covariates", None) or [formula.right.censored]
    return listing((labels.factor(call.label) for call in calls if call is not None), 12)


def model_sentences(formula: Formula, labels: Labels) -> list[str]:
    """The outcome, the covariates, and whatever else the formula says."""
    right, outcome = formula.right, formula.outcome
    terms = [" × ".join(labels.factor(factor.text) for factor in term) for term in right.terms]
    separator = "; " if any("," in term for term in terms) else ", "
    said = [
        f"The outcome, {labels.factor(outcome.stop.text)}, was analysed by Cox regression with "
        + (f"these terms: {separator.join(terms)}." if terms else "no covariates.")
    ]
    said += strata_sentence(formula, labels)
    if right.offsets:
        said.append(f"The model had an offset of {' + '.join(e.label for e in right.offsets)}.")
    return said + entry_sentence(formula, labels)


def entry_sentence(formula: Formula, labels: Labels) -> list[str]:
    start = formula.outcome.start
    return [] if start is None else [f"Each row was at risk from {labels.factor(start.text)} on."]


def dropped_sentence(facts: Mapping[str, str]) -> list[str]:
    if "Dropped" not in facts:
        return []
    reasons = [line.partition(": ") for line in facts["Dropped"].split("\n")]
    return [f"Rows left out: {'; '.join(f'{n} ({why})' for n, _, why in reasons)}."]


def strata_sentence(formula: Formula, labels: Labels) -> list[str]:
    strata = [labels.factor(expression.text) for expression in formula.right.strata]
    return [f"The baseline hazard was stratified by {listing(strata, 12)}."] if strata else []


def rows_sentences(facts: Mapping[str, str], rows: int, events: int) -> list[str]:
    """How many rows were used, and why any others were not. `facts` head the summary."""
    said = [f"The fit used {rows:,} rows, with {events:,} events."]
    if "Subjects" in facts:
        said = [
            f"The fit used {rows:,} rows from {facts['Subjects']} patients, with {events:,} events."
        ]
    said += dropped_sentence(facts)
    if "Weights" in facts:
        said.append(f"Rows had case weights ({facts['Weights']}); the counts are unweighted.")
    return said


def covariate_sentences(formula: Formula, options: Options, labels: Labels) -> list[str]:
    if formula.censoring is None:
        return []
    is_plain = formula.censoring in ("right", "left", "interval")
    kind = f"{formula.censoring}-censored" if is_plain else "censored"
    describe = getattr(table, "describe", lambda o: table.ESTIMATORS[o.estimator].account)
    return [
        f"Some values of {_censored(formula, labels)} were {kind}.",
        describe(options),
    ]


def inference_sentences(options: Options, errors: str, alpha: float) -> list[str]:
    """`errors` describes the standard errors, as the summary's header does."""
    source = "were model-based" if errors == "model-based" else f"came from a {errors}"
    return [
        f"Tied event times were handled by {options.ties.capitalize()}'s method.",
        f"Standard errors {source}.",
        f"Hazard ratios (HR) have {percent(1 - alpha)} Wald confidence intervals (CI), and "
        "p-values are two-sided.",
    ]
