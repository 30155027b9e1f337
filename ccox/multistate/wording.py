"""The tables and sentences of an illness–death summary."""

import pandas as pd

from ccox.errors import count, listing
from ccox.formula.reading.syntax import Term, term_label
from ccox.inference.variance import assumes_too_much
from ccox.multistate.cohort import Cohort
from ccox.multistate.forecast import Forecaster
from ccox.multistate.transitions import TITLES, Transition
from ccox.report import journal
from ccox.report.document import Cell, Heading, Table, coefficient, p_value, percent
from ccox.report.fits import interval_header, ratio_cells
from ccox.report.labels import Labels, is_curve
from ccox.report.lines import coefficient_words

#: Without a named treatment, the conclusion speaks of at most this many coefficients.
_MOST_READINGS = 4
_CLOCKS = {"reset": "restarts at progression", "forward": "runs on from entry after progression"}
HISTORY = (
    "Progression on the day of death or last contact was not counted, and a patient with no "
    "recorded progression was taken as progression-free to the end of follow-up."
)


def facts(cohort: Cohort, model: Forecaster) -> list[tuple[str, str]]:
    dataset, fits = cohort.dataset, [each.fit for each in model.transitions if each.fit is not None]
    patients = f"{model.transitions[0].patients:,} used of {len(dataset.index):,}"
    rows = [("Formula", cohort.formula.text), ("Patients", patients), *cohort.dropped.items()]
    rows += [("Clock", _CLOCKS[model.clock]), ("Ties", cohort.model._options.ties.capitalize())]
    return rows + [("Standard errors", fit._cov.description) for fit in fits[:1]]


def interval_note(cohort: Cohort) -> list[str]:
    note = "Progression is dated at the upper end of its interval, the visit at which it was found."
    return [note] * (cohort.design.bounds.kind == "interval")


def design_notes(cohort: Cohort) -> list[str]:
    notes = interval_note(cohort)
    if assumes_too_much(cohort.design):
        notes.append(
            "The intervals of predictions allow for clusters and sampling weights only through "
            "the coefficients' covariance, as R's do, and may be too narrow."
        )
    return notes


def _estimates(
    transition: Transition, model: Forecaster, words: Labels, alpha: float
) -> pd.DataFrame:
    """The fit's `summary_frame`, with each coefficient's `term` and its `words`."""
    if transition.fit is None:
        return pd.DataFrame(columns=["term", "words"])
    if words.own(model.when) is None:
        words = words.renaming({model.when: "Time of progression"})
    outline = transition.fit._outline
    frame = transition.fit.summary_frame(alpha)
    return frame.assign(term=outline["terms"], words=coefficient_words(outline, words))


def transitions_table(
    model: Forecaster, words: Labels, alpha: float, style: str, only: Term | None
) -> Table:
    """A heading for each transition, over its coefficients or those of one term."""
    plain = style == "default"
    header = ["coef", "se", *interval_header(alpha)] if plain else [journal.ratio_header(alpha)]
    rows: list[list[Cell]] = []
    for title, transition in zip(TITLES.values(), model.transitions, strict=True):
        rows.append([Heading(title), *[""] * (len(header) + 1)])
        for _, row in _estimates(transition, model, words, alpha).iterrows():
            if only is not None and row["term"] != term_label(only):
                continue
            cells: list[Cell] = [coefficient(row["coef"]), coefficient(row["se"])]
            cells += [*ratio_cells(row, row["se"]), p_value(row["pvalue"])]
            if not plain:
                ratio = journal.ratio_cell(row["hr"], row["lower"], row["upper"])
                cells = [ratio, journal.p_cell(row["pvalue"])]
            rows.append([f"  {row['words']}", *cells])
    one, two, three = (f"{each.events:,} of {each.patients:,}" for each in model.transitions)
    footnote = f"Progressed: {one}. Died without progression: {two}. Died after it: {three}."
    return Table(rows, ["Transition", *header, "p"], "", footnote)


def where_it_acts(
    cohort: Cohort,
    model: Forecaster,
    treatment: Term | None,
    words: Labels,
    alpha: float,
    timing: bool,
) -> list[str]:
    """A paragraph for each contrast of the treatment, or else of the first few covariates.

    With `timing`, there is also one on the time of progression.
    """
    frames = [_estimates(transition, model, words, alpha) for transition in model.transitions]
    terms = cohort.ordinary if treatment is None else [treatment]
    alone = {term_label(term) for term in terms if _stands_alone(cohort, term)}
    names = {
        name: row["words"] if treatment is None else f"Treatment ({row['words']})"
        for frame in frames
        for name, row in frame.iterrows()
        if row["term"] in alone and not is_curve(row["term"])
    }
    paragraphs = [
        _contrast(
            title, [frame.loc[name] if name in frame.index else None for frame in frames], alpha
        )
        for name, title in list(names.items())[: None if treatment else _MOST_READINGS]
    ]
    if treatment is not None and not alone:
        paragraphs.append(
            "The treatment is part of an interaction, so it has no one effect on a transition."
        )
    if timing and model.when in frames[2].index and _stands_alone(cohort, None):
        row = frames[2].loc[model.when]
        finding = "Survival after progression shows no clear link with its time"
        if row["pvalue"] < alpha:
            since = "progression" if model.clock == "reset" else "entry"
            finding = (
                f"At the same time since {since}, patients who progressed later have a "
                f"{'lower' if row['coef'] < 0 else 'higher'} hazard of death"
            )
        unit = "time" if model.unit == 1 else "the surrogate's time, as the formula has it"
        paragraphs.append(f"{finding}: {ratio_words(row, alpha)} for each unit of {unit}.")
    if paragraphs and model.transitions[2].fit is not None:
        paragraphs.append(
            "An effect after progression is not a randomised comparison, since only those who "
            "progressed take part: patients who progress despite a treatment may have worse "
            "disease."
        )
    return paragraphs


def _stands_alone(cohort: Cohort, term: Term | None) -> bool:
    """Whether no other term shares a column with `term`; or with the surrogate, for None."""
    terms = cohort.formula.right.terms
    if term is None:
        return len(terms) == len(cohort.ordinary) + 1
    own = cohort.columns_of(term)
    return len(term) == 1 and sum(bool(own & cohort.columns_of(other)) for other in terms) == 1


def ratio_words(row: pd.Series, alpha: float) -> str:
    ratio = journal.ratio_cell(row["hr"], row["lower"], row["upper"])
    return f"HR {ratio.replace('(', f'({percent(1 - alpha)} CI ')}"


def _contrast(title: str, rows: list[pd.Series | None], alpha: float) -> str:
    clear = [row is not None and row["pvalue"] < alpha for row in rows]
    places = ("on progression", "on death without progression", "after progression")
    acts = [place for place, holds in zip(places, clear, strict=True) if holds]
    sentences = [
        f"{title} acts {'both ' * (len(acts) == 2)}{listing(acts)}."
        if acts
        else f"{title} has no clear effect on any transition."
    ]
    for what, row, holds in zip(TITLES.values(), rows, clear, strict=True):
        if row is not None and holds:
            change = "lower" if row["coef"] < 0 else "higher"
            sentences.append(
                f"The hazard of {what.lower()} is {change}: {ratio_words(row, alpha)}."
            )
    first, last = rows[0], rows[2]
    opposed = first is not None and last is not None and first["coef"] * last["coef"] < 0
    if opposed and clear[0] and clear[2]:
        sentences.append(
            "The effects on and after progression are opposed. A model that adjusts survival for "
            "the time of progression takes out the first and keeps the second, so its coefficient "
            "can have the reverse of the overall effect's sign."
        )
    return " ".join(sentences)


def model_sentences(cohort: Cohort, model: Forecaster, words: Labels) -> list[str]:
    first, _, last = model.transitions
    terms = [" × ".join(words.factor(f.text) for f in term) for term in cohort.ordinary]
    timed = last.encoder is not None and bool(last.encoder.formula.right.covariates)
    sentences = [
        "An illness–death model was fitted as three Cox regressions: for progression and for death "
        f"without progression, among {count(first.patients, 'patient')}, and for death after "
        f"progression, among the {last.patients:,} who progressed.",
        f"Each had terms for {listing(terms, 50)}." if terms else "",
        "The third also had the time of progression." * timed,
        "Its time was counted from " + ("progression." if model.clock == "reset" else "entry."),
        *(transition.doubt.partition(" If the cause")[0] for transition in model.transitions),
    ]
    return list(filter(None, sentences))
