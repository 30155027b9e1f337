"""What a surrogacy report ran, in paragraphs that could go into a paper."""

from typing import TYPE_CHECKING

from ccox.errors import listing
from ccox.multistate.wording import HISTORY
from ccox.report import methods
from ccox.report.document import percent
from ccox.report.labels import Labels
from ccox.surrogacy.curves import time_texts

if TYPE_CHECKING:
    from ccox.surrogacy.report import PrenticeReport


def describe(report: "PrenticeReport", words: Labels) -> str:
    paragraphs = [_criteria(report, words), _without_look_ahead(report, words), _others(report)]
    return "\n\n".join(" ".join(filter(None, each)) for each in paragraphs if any(each))


def _criteria(report: "PrenticeReport", words: Labels) -> list[str]:
    cohort, adjusted, alpha = report._cohort, report.fits["adjusted"], report._alpha
    surrogate, outcome = map(words.outcome, time_texts(cohort).values())
    others = [
        " × ".join(words.factor(factor.text) for factor in term)
        for term in cohort.ordinary
        if term != report._treatment
    ]
    options, draws, margin = adjusted.model._options, report._explained.draws, report._margin
    last = (
        f"when the remaining effect of treatment was not significant at the {percent(alpha)} level"
    )
    if margin is not None:
        last = (
            f"when the {percent(1 - 2 * alpha)} interval of the remaining hazard ratio lay within "
            f"{1 / margin:.3g} to {margin:.3g}"
        )
    interval = ""
    if draws is not None:
        interval = (
            f", with a percentile interval from {len(draws.params):,} bootstrap resamples (seed "
            f"{draws.plan.seed})"
        )
    return [
        f"Prentice's criteria for {surrogate} as a surrogate for {outcome} were checked by three "
        "Cox regressions: the outcome on treatment, the surrogate on treatment, and the outcome "
        f"on both. The comparison was {'; '.join(report._arms(words).values())}.",
        f"Every model was adjusted for {listing(others, len(others))}." if others else "",
        *methods.strata_sentence(cohort.formula, words),
        *methods.covariate_sentences(cohort.formula, options, words),
        f"The model with both used {adjusted.nobs:,} patients, with {adjusted.n_events:,} events.",
        f"Its estimator was {adjusted._record.facts['Estimator']}.",
        *methods.dropped_sentence(adjusted._record.facts),
        *methods.weights_sentence(adjusted._record.facts),
        *methods.inference_sentences(options, adjusted._cov.description, alpha),
        f"The fourth criterion was met {last}.",
        "The proportion explained was one minus the ratio of the adjusted to the unadjusted log "
        f"hazard ratio{interval}.",
    ]


def _without_look_ahead(report: "PrenticeReport", words: Labels) -> list[str]:
    said = []
    if report.time_dependent is not None:
        said.append("To avoid looking ahead, progression was also a time-dependent covariate.")
    if report.landmark is not None:
        said.append(
            f"A landmark model compared the {report.landmark.nobs:,} patients followed beyond "
            f"{report._landmark:g} by whether they had progressed by then."
        )
    if report.illness_death is not None:
        said += report.illness_death._sentences(words)
    return [*said, HISTORY] if said else []


def _others(report: "PrenticeReport") -> list[str]:
    right = report._cohort.formula.right
    curves = (
        "Survival curves were Kaplan–Meier estimates, with limits on the log scale, and were "
        f"compared by the {'stratified ' * bool(right.strata)}log-rank test."
    )
    correlation = "" if report.correlation is None else report.correlation._methods()
    return [curves * bool(report.curves), correlation]
