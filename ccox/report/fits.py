"""The blocks of a fit's summary, and the reading that goes with its diagnosis."""

from collections.abc import Sequence

import pandas as pd
from scipy import stats

from ccox.errors import count
from ccox.inference.diagnosis import Diagnosis
from ccox.report.document import (
    Block,
    Cell,
    Number,
    Prose,
    Table,
    coefficient,
    fixed,
    hazard_ratio,
    p_value,
    percent,
)
from ccox.report.summary import Report

#: Fewer effective observed values than this is thin support for a censored row.
THIN = 5


def interval_header(alpha: float) -> list[str]:
    return ["HR", f"{percent(1 - alpha)} lower", "upper"]


def ratio_cells(row: pd.Series, se: float) -> list[Number]:
    """A hazard ratio and its limits."""
    return [hazard_ratio(row[name], se) for name in ("hr", "lower", "upper")]


def coefficient_table(
    frame: pd.DataFrame, alpha: float, labels: Sequence[str] | None = None
) -> Table:
    rows = [
        [
            label,
            coefficient(row["coef"]),
            coefficient(row["se"]),
            *ratio_cells(row, row["se"]),
            fixed(row["z"]),
            p_value(row["pvalue"]),
        ]
        for label, (_, row) in zip(labels or frame.index, frame.iterrows(), strict=True)
    ]
    return Table(rows, ["", "coef", "se", *interval_header(alpha), "z", "p"])


def tests_table(tests: dict[str, float], df: int) -> Table:
    rows: list[list[Cell]] = [
        [name, fixed(value), fixed(df, 0), p_value(stats.chi2.sf(value, df))]
        if value >= 0
        else [name, "undefined", fixed(df, 0), ""]
        for name, value in tests.items()
    ]
    return Table(rows, ["Test of the model", "chi2", "df", "p"])


def notes_block(notes: Sequence[str]) -> Prose:
    return Prose("Notes", notes, listed=True)


def diagnosis_reading(diagnosis: Diagnosis) -> Report:
    """A few plain sentences, and the estimate under each tail."""
    counts, total = diagnosis.effective["count"], len(diagnosis.values)
    side = "below" if diagnosis.kind == "left" else "above"
    sentences = [f"{len(counts):,} of {total:,} values ({len(counts) / total:.0%}) are censored."]
    if len(counts):
        sentences.append(
            f"The median censored row rests on {counts.median():.1f} observed values, in effect; "
            f"{count(int(counts.between(1e-9, THIN, inclusive='left').sum()), 'row')} on fewer "
            f"than {THIN}, and {int((counts == 0).sum()):,} on none."
        )
    sentences.append(
        f"The curve leaves {diagnosis.unplaced:.1%} of its mass {side} every observed value, "
        "where the data cannot say how it is spread."
        if diagnosis.unplaced
        else "The curve places all of its mass."
    )
    good = diagnosis.tails[diagnosis.tails["error"] == ""]
    by_term = good.groupby(level="term", sort=False)
    shift = ((by_term["coef"].max() - by_term["coef"].min()) / by_term["se"].min()).max()
    if good.index.get_level_values("tail").nunique() > 1:
        verdict = "so it matters: report more than one" if shift > 0.5 else "which is little"
        sentences.append(
            f"The choice of tail moves the estimate by {shift:.1f} standard errors, {verdict}."
        )
    rows: list[list[Cell]] = [
        [f"{tail}: {term}", coefficient(row["coef"]), coefficient(row["se"]), fixed(row["rows"], 0)]
        for (tail, term), row in good.iterrows()
    ]
    failures = diagnosis.tails.loc[diagnosis.tails["error"] != "", "error"].droplevel("term")
    blocks: list[Block] = [
        Prose("", [" ".join(sentences)]),
        Table(rows, [f"Tail ({diagnosis.estimator} estimator)", "coef", "se", "rows"]),
        notes_block([f"{tail}: {error}" for tail, error in failures.to_dict().items()]),
    ]
    return Report(f"Diagnosis of {diagnosis.covariate}", blocks)
