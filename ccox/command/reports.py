"""The report and the figure for what the command has run."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import ndtri

from ccox.command.analyses import ANALYSES, pick
from ccox.command.checks import checks_of
from ccox.errors import check_share
from ccox.report.document import Cell, Prose, Table, fixed
from ccox.report.fits import notes_block
from ccox.report.journal import ratio_cell, ratio_header
from ccox.report.render import spreadsheet_cell
from ccox.report.summary import Report


def report(name: str, result: Any, given: Mapping[str, Any], cautions: Sequence[str]) -> Report:
    """The summary, with any checks asked for, and the `cautions` that reading the data raised."""
    options = pick(given, ANALYSES[name].shows)
    summary = _effects(result, **options) if name == "trial_effects" else result.summary(**options)
    checks = checks_of(result, given) if name == "ccox" else []
    if checks or cautions:
        closing = [Prose("Warnings from reading the data", list(cautions))] * bool(cautions)
        summary._parts = [*summary._parts, *checks, *closing]
    return summary


def draw(name: str, result: Any, given: Mapping[str, Any]) -> Any:
    """The analysis's main figure."""
    if name == "ccox":
        drawn = result.plot_forest(**pick(given, ("alpha", "labels")))
    else:
        drawn = result.plot(**pick(given, ("labels",)))
    while not hasattr(drawn, "figure"):  # an array of axes
        drawn = drawn[0]
    return drawn.figure


def _effects(table: Any, alpha: float = 0.05) -> Report:
    """trial_effects() gives a plain table, of log hazard ratios."""
    check_share("alpha", alpha)

    def ratio(effect: float, se: float) -> Cell:
        return ratio_cell(*np.exp(effect + ndtri(alpha / 2) * np.array([0, se, -se])))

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
    about = table.attrs
    ratios = [f"{endpoint}, {ratio_header(alpha)}" for endpoint in ("Surrogate", "Outcome")]
    key = "Correlation is that between a trial's two estimates."
    left_out = [f"Trial {name} was left out: {why}" for name, why in about["left_out"].items()]
    return Report(
        "The treatment's effect in each trial",
        [
            Table([["Formula", about["formula"]], ["Treatment", about["contrast"]]]),
            Table(rows, ["Trial", "Patients", *ratios, "Correlation"], footnote=key),
            notes_block([f"{note.rstrip('.')}." for note in (*left_out, *about["notes"])]),
        ],
        methods="In each trial, a Cox model was fitted to each endpoint, with tied event times "
        f"handled by {about['ties'].capitalize()}'s method. The standard errors of the two "
        "treatment effects, and their correlation, came from the patients' dfbeta residuals.",
    )


def effects_csv(table: Any) -> bytes:
    """The table of effects in full, as --meta-surrogacy reads it."""
    names = [spreadsheet_cell(name) if isinstance(name, str) else name for name in table["trial"]]
    return str(table.assign(trial=names).to_csv(index=False, lineterminator="\n")).encode()
