"""The tables of a surrogacy report."""

from collections.abc import Iterable, Mapping, Sequence

import pandas as pd

from ccox.report import journal
from ccox.report.document import Cell, Number, Quantity, Table, coefficient, fixed, p_value, percent
from ccox.report.fits import interval_header, ratio_cells
from ccox.report.labels import Labels
from ccox.report.lines import coefficient_words
from ccox.results import CensoredCoxResults
from ccox.surrogacy.criteria import CRITERIA, Explained, columns_of


def contrasts(fit: CensoredCoxResults, term: str, words: Labels) -> dict[str, str]:
    """What each of the treatment's coefficients compares, such as "Arm: Active vs Placebo"."""
    outline, named = fit._outline, {}
    titles = coefficient_words(outline, words)
    for k in columns_of(fit, term):
        piece, title = outline["pieces"][k][0], titles[k]
        if piece["level"] is None and not words.names_levels(piece["factor"], (0, 1)):
            is_flag = piece["factor"] in outline["counts"]
            title += ": 1 vs 0" if is_flag else "" if piece["field"] else ": each unit more"
        named[outline["names"][k]] = title
    return named


def facts(fits: Mapping[str, CensoredCoxResults], arms: Iterable[str], result: Explained) -> Table:
    record, draws = fits["adjusted"]._record.facts, result.draws
    rows = {"Formula": record["Formula"], "Arms compared": "\n".join(arms)}
    rows |= {name: record[name] for name in ("Estimator", "Ties", "Standard errors")}
    rows["Patients"] = "{:,} in criterion 1, {:,} in 2, and {:,} in 3 and 4".format(
        *(fits[name].nobs for name in ("outcome", "surrogate", "adjusted"))
    )
    if "Dropped" in record:
        rows["Dropped in 3 and 4"] = record["Dropped"]
    if draws is not None:
        rows["Bootstrap"] = (
            f"{draws.plan.reps:,} replicates, {draws.failed:,} failed, seed {draws.plan.seed}"
        )
    return Table(list(rows.items()))


def labelled(
    criteria: pd.DataFrame, alpha: float, margin: float | None, names: Mapping[str, str]
) -> pd.DataFrame:
    """The criteria under their titles. `names` are the reader's words for coefficients."""
    titles = dict(CRITERIA)
    if margin is not None:
        level = percent(1 - 2 * alpha)
        titles["treatment_given_surrogate"] = f"4 Within the margin, {level} limits"

    def title(row: str) -> str:
        name = row.partition(": ")[2]
        return titles.get(row) or f"  {names.get(name, name)}"

    return criteria.rename(index=title)


def ratios_table(title: str, frame: pd.DataFrame, alpha: float, style: str) -> Table:
    """Hazard ratios and p-values, and whether each criterion is `met` if the frame says."""
    plain, verdicts = style == "default", "met" in frame
    rows = [
        [str(name), *_cells(row, plain), *(["yes" if row["met"] else "no"] if verdicts else [])]
        for name, row in frame.iterrows()
    ]
    ratio = interval_header(alpha) if plain else [journal.ratio_header(alpha)]
    return Table(rows, [title, *ratio, "p", *["met" if plain else "Met"] * verdicts])


def _cells(row: pd.Series, plain: bool) -> list[Cell]:
    if plain:
        spread = abs(row["upper"] - row["lower"]) / (4 * row["hr"]) if row["hr"] else 1.0
        return [*ratio_cells(row, spread), p_value(row["pvalue"])]
    ratio = journal.ratio_cell(row["hr"], row["lower"], row["upper"])
    return [Quantity() if pd.isna(row["hr"]) else ratio, journal.p_cell(row["pvalue"])]


def _share(value: float) -> Number:
    return Number(fixed(value).text.replace("-0.00", "0.00"), value)


def effects_table(effects: pd.DataFrame, alpha: float, style: str) -> Table:
    level = percent(1 - alpha)
    rows: list[Sequence[Cell]] = []
    for name, row in effects.iterrows():
        pte, lower, upper = map(_share, row[["pte", "lower", "upper"]])
        if style == "default":
            rows.append([str(name), *map(coefficient, row[["before", "after"]]), pte, lower, upper])
        else:
            limits = f" ({lower.text} to {upper.text})" * bool(lower.text)
            rows.append(
                [str(name), *map(fixed, row[["before", "after"]]), Quantity(pte.text + limits)]
            )
    if style == "default":
        header = [
            "Treatment coefficient",
            "before",
            "after",
            "explained",
            f"{level} lower",
            "upper",
        ]
        return Table(rows, header)
    explained = "Proportion explained" + f" ({level} CI)" * bool(effects["lower"].notna().any())
    return Table(rows, ["Log hazard ratio of treatment", "Unadjusted", "Adjusted", explained])
