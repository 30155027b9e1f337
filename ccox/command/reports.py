"""The report and the figure for what the command has run."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from ccox.command.analyses import ANALYSES, pick
from ccox.report.diagnosis import diagnosis_plot, diagnosis_reading
from ccox.report.document import Block, Cell, Figure, Prose, Table, fixed, p_value
from ccox.report.journal import p_cell, ratio_cell, ratio_header
from ccox.report.summary import Report


def report(name: str, result: Any, given: Mapping[str, Any], cautions: Sequence[str]) -> Report:
    """The summary, with any checks asked for, and the `cautions` that reading the data raised."""
    if name == "trial_effects":
        summary = _effects(result)
    else:
        options = pick(given, ANALYSES[name].shows)
        summary = result.summary(**options)
    checks = _checks(result, given) if name == "ccox" else []
    if checks or cautions:
        closing = [Prose("Warnings from reading the data", list(cautions))] * bool(cautions)
        summary._parts = [*summary._parts, *checks, *closing]
    return summary


def draw(name: str, result: Any, given: Mapping[str, Any]) -> Any:
    """The analysis's main figure."""
    if name == "ccox":
        drawn = result.plot_forest(**pick(given, ("alpha", "labels")))
    else:
        drawn = result.plot(**pick(given, ("labels", "times")))
    while not hasattr(drawn, "figure"):  # an array of axes
        drawn = drawn[0]
    return drawn.figure


def _checks(fit: Any, given: Mapping[str, Any]) -> list[Block]:
    write = p_cell if given.get("style") == "journal" else p_value

    def row(label: str, test: Any) -> list[Cell]:
        return [label, fixed(test["chisq"]), fixed(test["df"], 0), write(test["pvalue"])]

    blocks: list[Block] = []
    if "test_ph" in given:
        words = fit._labels(given.get("labels"))
        worded = "labels" in given or given.get("style") == "journal"
        rows = [
            row(words.factor(term) if worded and ":" not in term else term, test)
            for term, test in fit.test_ph().iterrows()
        ]
        blocks += [
            Table(rows, ["Proportional hazards", "chi2", "df", "p"]),
            Figure(
                "Each effect over time. A flat line is proportional hazards.",
                partial(fit.plot_ph, labels=given.get("labels")),
            ),
        ]
    if "test_tail" in given:
        rows = [row("The covariate's unseen end", fit.test_tail())]
        reading = "A small p says that the outcomes disagree with where the fit put that end."
        blocks.append(Table(rows, ["Test of the tail", "chi2", "df", "p"], footnote=reading))
    if "diagnose" in given:
        parts = diagnosis_reading(fit.diagnosis)._parts
        figure = Figure(
            "How much the fit leans on the covariate's distribution.",
            partial(diagnosis_plot, fit.diagnosis, None),
        )
        blocks += parts + [figure] * (not any(isinstance(part, Figure) for part in parts))
    return blocks


def _effects(table: Any) -> Report:
    """trial_effects() gives a plain table, of log hazard ratios."""
    from math import exp

    def ratio(effect: float, se: float) -> Cell:
        return ratio_cell(exp(effect), exp(effect - 1.959964 * se), exp(effect + 1.959964 * se))

    rows = [
        [
            str(trial.trial),
            fixed(trial.n, 0),
            ratio(trial.surrogate, trial.surrogate_se),
            ratio(trial.outcome, trial.outcome_se),
            fixed(trial.correlation),
        ]
        for trial in table.itertuples()
    ]
    ratios = [f"{endpoint}, {ratio_header(0.05)}" for endpoint in ("Surrogate", "Outcome")]
    return Report(
        "The treatment's effect in each trial",
        [Table(rows, ["Trial", "Patients", *ratios, "Correlation"])],
        methods="In each trial, a Cox model was fitted to each endpoint. The correlation is that "
        "of the two estimates.",
    )
