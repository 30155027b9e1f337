"""The tables and figures that --test-ph, --test-tail and --diagnose add to a fit's report."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from ccox.report.diagnosis import diagnosis_plot, diagnosis_reading
from ccox.report.document import Block, Cell, Figure, Prose, Table, fixed, p_value
from ccox.report.journal import p_cell
from ccox.report.lines import term_words


def checks_of(fit: Any, given: Mapping[str, Any]) -> list[Block]:
    checks = {"test_ph": _proportional_hazards, "test_tail": _tail, "diagnose": _diagnosis}
    return [block for name, check in checks.items() if name in given for block in check(fit, given)]


def _tests(title: str, tests: Any, reading: str, given: Mapping[str, Any]) -> Table:
    """`tests` pairs each label with its `chisq`, `df` and `pvalue`."""
    is_journal = given.get("style") == "journal"
    write = p_cell if is_journal else p_value
    rows: list[list[Cell]] = [
        [label, fixed(test["chisq"]), fixed(test["df"], 0), write(test["pvalue"])]
        for label, test in tests
    ]
    return Table(rows, [title, "χ²" if is_journal else "chi2", "df", "p"], footnote=reading)


def _proportional_hazards(fit: Any, given: Mapping[str, Any]) -> list[Block]:
    tests, words = fit.test_ph(), fit._labels(given.get("labels"))
    if "labels" in given or given.get("style") == "journal":
        terms = enumerate(fit._outline["terms"])
        names = {term: term_words(fit._outline, k, words) for k, term in terms}
        tests = tests.rename({"GLOBAL": "All terms", **names})
    reading = (
        "Score tests of a trend in each effect over time, on the Kaplan-Meier scale. A small p is "
        "evidence against proportional hazards."
    )
    caption = "Scaled Schoenfeld residuals. Under proportional hazards each smooth is flat."
    return [
        _tests("Proportional hazards", tests.iterrows(), reading, given),
        Figure(caption, partial(fit.plot_ph, labels=words)),
    ]


def _tail(fit: Any, given: Mapping[str, Any]) -> list[Block]:
    reading = (
        "The unseen end is the part of a covariate's distribution beyond its observed values. A "
        "small p means that patients there need a risk of their own, which a free tail gives them."
    )
    return [_tests("Test of the tail", [("Unseen end", fit.test_tail())], reading, given)]


def _diagnosis(fit: Any, given: Mapping[str, Any]) -> list[Block]:
    words = fit._labels(given.get("labels"))
    diagnosis = fit._worded_diagnosis(words)
    reading = diagnosis_reading(diagnosis)
    opening, *tables = reading._parts
    parts = [Prose(reading._title, opening.paragraphs) if isinstance(opening, Prose) else opening]
    parts += [
        replace(part, caption=words.coefficient(part.caption)) if isinstance(part, Table) else part
        for part in tables
    ]
    figure = Figure(
        "How much the fit depends on the covariate's estimated distribution.",
        partial(diagnosis_plot, diagnosis, None),
    )
    return [*parts, figure]
