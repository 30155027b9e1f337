"""The tables of the report across trials."""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd

from ccox.association.lines import Envelope, Line
from ccox.association.reml import Effects
from ccox.association.wording import span
from ccox.report.document import Cell, Number, Quantity, Table, fixed, percent
from ccox.report.journal import ratio_cell, ratio_header


def _or_none(value: float, places: int) -> Number:
    return Number("none", value) if math.isnan(value) else Number(f"{value:z.{places}f}", value)


def _lines(lines: Mapping[str, Line], first: str, brief: bool, footnote: str = "") -> Table:
    level = percent(1 - next(iter(lines.values())).alpha)
    header = [first, f"R² ({level} CI)", f"R ({level} CI)", "Intercept", "Slope", "STE"]
    rows: list[list[Cell]] = [
        [
            name,
            Quantity(span(line.r2)),
            Quantity(span(line.r)),
            _or_none(line.intercept, 3),
            _or_none(line.slope, 2 if brief else 3),
            _or_none(math.exp(line.threshold), 2 if brief else 3),
        ]
        for name, line in lines.items()
    ]
    if any(math.isnan(line.r[0]) for line in lines.values()):
        footnote += " An R² shown as none has no estimate, as sampling error explains the scatter."
    kept = [0, 1, 4, 5] if brief else range(6)
    return Table([[row[k] for k in kept] for row in rows], [header[k] for k in kept], "", footnote)


def line_tables(lines: Mapping[str, Line], brief: bool) -> list[Table]:
    """The three lines, and the adjusted one at each correlation that was assumed."""
    footnote = (
        "Each line predicts the log hazard ratio on the outcome from that on the surrogate. Only "
        "the adjusted one allows for the trials' sampling errors. STE, the surrogate threshold "
        "effect, is the hazard ratio on the surrogate below which a benefit is predicted."
    )
    tables = [_lines({name.capitalize(): x for name, x in lines.items()}, "Line", brief, footnote)]
    adjusted = lines.get("adjusted")
    if isinstance(adjusted, Envelope) and len(adjusted.lines) > 1:
        each = {f"{value:g}": line for value, line in adjusted.lines.items()}
        footnote = "The adjusted line, at each correlation assumed between a trial's two estimates."
        tables.append(_lines(each, "Correlation", brief, footnote))
    return tables


def validation(held_out: Mapping[str, pd.DataFrame], effects: Effects, alpha: float) -> Table:
    """How each line predicted the trials left out, beside a prediction with no surrogate."""
    rows: list[list[Cell]] = [
        [
            name.capitalize(),
            Quantity(f"{table['covered'].sum()} of {table['covered'].count()}"),
            fixed(np.abs(np.log(table["predicted"]) - effects.y).mean(), 3),
        ]
        for name, table in held_out.items()
        if table["covered"].count()
    ]
    others = (effects.y.sum() - effects.y) / (len(effects) - 1)
    rows.append(["No surrogate", "", fixed(np.abs(others - effects.y).mean(), 3)])
    return Table(
        rows,
        ["Leaving one trial out", f"In the {percent(1 - alpha)} interval", "Mean absolute error"],
        footnote="Each trial's estimated log hazard ratio on the outcome is predicted from the "
        "other trials; with no surrogate, by their mean. A trial's two errors are correlated, so "
        "its estimate is easier to predict than its true effect.",
    )


def new_trial(lines: Mapping[str, Line], x: float, error: float, names: list[str]) -> Table:
    rows = [
        [name.capitalize(), ratio_cell(*np.exp(line.predict(x, error)))]
        for name, line in lines.items()
    ]
    known = f"whose log has standard error {error:.3f}" if error else "taken as exact"
    return Table(
        rows,
        ["A new trial", ratio_header(lines["ordinary"].alpha).replace("CI", "prediction interval")],
        footnote=f"The effect on {names[1]} that is predicted from a hazard ratio of "
        f"{math.exp(x):.3g} on {names[0]}, {known}. The adjusted line predicts the true effect, "
        "and the others the estimate that such a trial would report.",
    )
