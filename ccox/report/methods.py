"""What was run, in sentences that could go into a paper."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from ccox.core.options import Options
from ccox.errors import count, listing
from ccox.formula.reading.syntax import Formula, parse_given
from ccox.inference.covariate_facts import describe
from ccox.report.document import percent
from ccox.report.labels import Labels, called
from ccox.report.outline import Outline

_BASES = dict.fromkeys(("ns", "nsk", "cr", "cs"), "natural cubic spline")
_BASES |= {"bs": "B-spline", "cc": "cyclic cubic spline", "poly": "polynomial"}


def _series(names: Sequence[str]) -> str:
    """A list in words, with semicolons if its items have commas."""
    if len(names) > 1 and any("," in name for name in names):
        return f"{'; '.join(names[:-1])}; and {names[-1]}"
    return listing(names, len(names))


def model_sentences(formula: Formula, outline: Outline, labels: Labels) -> list[str]:
    """The outcome, the covariates, and whatever else the formula says."""
    right, outcome = formula.right, formula.outcome
    terms = [labels.term(term) for term in right.terms]
    model = f"terms for {_series(terms)}" if terms else "no covariates"
    said = [f"The outcome was {labels.outcome(outcome.stop.text)}.", f"The Cox model had {model}."]
    said += _shape_sentences(outline, labels)
    said += strata_sentence(formula, labels)
    if right.offsets:
        said.append(f"The model had an offset of {' + '.join(e.label for e in right.offsets)}.")
    return said + entry_sentence(formula, labels)


def _shape_sentences(outline: Outline, labels: Labels) -> list[str]:
    """What the names of splines and of terms that change with time leave unsaid."""
    found: dict[str, dict[Any, None]] = {}
    for piece in (piece for pieces in outline["pieces"] for piece in pieces):
        parts = (piece["versus"], piece["level"], piece["field"])
        found.setdefault(piece["factor"], {}).update(dict.fromkeys(filter(None, parts)))
    said = []
    for text, parts_of in found.items():
        if (name := called(text)) in _BASES:
            variable = labels.factor(text).removesuffix(" (spline)").removesuffix(" (polynomial)")
            size = count(len(parts_of), "degree")
            said.append(f"The curve in {variable} was a {_BASES[name]} with {size} of freedom.")
        elif name == "period":
            spans = [labels.level(text, level).replace("After", "after") for level in parts_of]
            said.append(f"The periods of follow-up were {_series(spans)}.")
        elif name == "tt":
            said.append("The analyst supplied the function by which a term varied with time.")
    return list(dict.fromkeys(said))


def entry_sentence(formula: Formula, labels: Labels) -> list[str]:
    start = formula.outcome.start
    return [] if start is None else [f"Each row was at risk from {labels.outcome(start.text)} on."]


def dropped_sentence(facts: Mapping[str, str]) -> list[str]:
    if "Dropped" not in facts:
        return []
    reasons = [line.partition(": ") for line in facts["Dropped"].split("\n")]
    return [f"Rows left out: {'; '.join(f'{n} ({why})' for n, _, why in reasons)}."]


def strata_sentence(formula: Formula, labels: Labels) -> list[str]:
    strata = [labels.factor(expression.text) for expression in formula.right.strata]
    return [f"The baseline hazard was stratified by {_series(strata)}."] if strata else []


def rows_sentence(rows: int, events: int, patients: int | None = None) -> str:
    """`patients` is None where they cannot be counted."""
    used = count(rows, "patient" if patients == rows else "row")
    used += "" if patients in (None, rows) else f" from {count(patients or 0, 'patient')}"
    return f"The analysis used {used}, with {count(events, 'event')}."


def weights_sentence(facts: Mapping[str, str]) -> list[str]:
    if "Weights" not in facts:
        return []
    return [f"Rows had case weights ({facts['Weights']}), but the counts are unweighted."]


def covariate_sentences(formula: Formula, options: Options, labels: Labels) -> list[str]:
    names = [labels.factor(call.label) for call in formula.right.covariates]
    if not names:
        return []
    is_plain = formula.censoring in ("right", "left", "interval")
    subject = "covariate {} was" if len(names) == 1 else "covariates {} were"
    kind = f"{formula.censoring} censoring" if is_plain else "censoring"
    said = [f"The {subject.format(_series(names))} subject to {kind}."]
    if len(names) > 1 and options.curve is not None:
        said.append("The censored covariates were given a joint distribution.")
    if options.given is not None:
        terms = [labels.term(term) for term in parse_given(options.given).terms]
        options = replace(options, given=_series(terms))
    said.append(describe(options))
    if options.auto:
        said.append('These choices were made by the estimator "auto".')
    return said


def censoring_sentence(formula: Formula, facts: Mapping[str, str], labels: Labels) -> list[str]:
    """How many values of each covariate were censored, if any, from the summary's header."""
    lines = (facts.get("Covariate") or facts.get("Covariates", "")).splitlines()
    counts = (line.rpartition(": ")[2].removesuffix(" among rows used") for line in lines)
    return [
        f"Values of {labels.factor(call.label)}: {text}."
        for call, text in zip(formula.right.covariates, counts, strict=False)
        if not re.search(r" and 0 \S*censored$", text)
    ]


def missing_sentence(facts: Mapping[str, str]) -> list[str]:
    if not re.search(r"\d missing", facts.get("Covariate") or facts.get("Covariates", "")):
        return []
    return ["Patients whose value was missing were kept, with the value taken as wholly unknown."]


def inference_sentences(options: Options, errors: str, alpha: float) -> list[str]:
    """`errors` describes the standard errors, as the summary's header does."""
    source = "were model-based" if errors == "model-based" else f"came from a {errors}"
    return [
        f"Tied event times were handled by {options.ties.capitalize()}'s method.",
        f"Standard errors {source}.",
        f"Hazard ratios (HR) have {percent(1 - alpha)} Wald confidence intervals (CI), and "
        "p-values are two-sided.",
    ]
