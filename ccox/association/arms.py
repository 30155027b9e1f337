"""Find the treatment in the formula, and say which of its two arms is the control."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from ccox.association.endpoints import Endpoints
from ccox.core.design import Design
from ccox.errors import CcoxError, listing, suggest
from ccox.formula.reading.syntax import term_label

_CONTROL = re.compile(
    r"\b(placebo|pbo|control|ctrl|sham|standard|soc|usual|obs|observation|comparator)\b", re.I
)


class Arms(NamedTuple):
    """The surrogate's and the outcome's designs, whose first column is 1 for the treated.

    `contrast` says what the hazard ratios compare, and `doubts` whether that looks reversed.
    """

    designs: list[Design]
    contrast: str
    doubts: list[str]


def read_arms(endpoints: Endpoints, frame: pd.DataFrame, treatment: str) -> Arms:
    designs, name = _treatment_first(endpoints, treatment)
    if treatment not in frame.columns:
        return Arms(designs, name, [])
    cells, treated = frame[treatment].iloc[designs[0].positions], designs[0].predictors.matrix[0]
    new, control = (listing(cells[treated == arm].unique(), 3) for arm in (1, 0))
    doubts = []
    # Alphabetical order makes "Active" the reference, and a threshold would then point to harm.
    if _CONTROL.search(new) and not _CONTROL.search(control):
        doubts.append(
            f"The hazard ratios compare {new} with {control}, which is taken as the control "
            f"because it is the reference level. If {new} is the control, write "
            f"relevel({treatment}, ref={new!r}) in the formula."
        )
    return Arms(designs, f"{treatment}: {new} vs {control}", doubts)


def _treatment_first(endpoints: Endpoints, treatment: str) -> tuple[list[Design], str]:
    """Both designs with a 0/1 column for the treatment in front, and that column's name."""
    encoder, outcome = endpoints.dataset.encoder, endpoints.outcome
    sources = {
        term_label(term): {name for factor in term for name in encoder.memory.columns_of(factor)}
        for term in encoder.formula.right.terms
        if not any(factor.censored for factor in term)
    }
    named = [label for label, used in sources.items() if label == treatment or used == {treatment}]
    if not named:
        hint = suggest(treatment, sources) if sources else ""
        raise CcoxError(
            f"The treatment `{treatment}` is not a term of the formula. Add it. {hint}".strip()
        )
    term = named[0]
    if others := [
        label for label, used in sources.items() if label != term and used & sources[term]
    ]:
        raise CcoxError(
            f"The treatment also enters `{others[0]}`, so a trial has no one effect. Remove that "
            "term."
        )
    own = outcome.columns.by_term()[term]
    arms = np.unique(outcome.predictors.matrix[own[0]])
    if len(own) > 1 or len(arms) != 2:
        raise CcoxError(
            f"`{term}` must have two arms, a control and a treatment, and has "
            f"{len(own) + 1 if len(own) > 1 else len(arms)}. Choose two with `subset`, or pool the "
            "others into a column of 0 and 1."
        )
    order = own + [k for k in range(len(outcome.columns.names)) if k not in own]
    designs = [design.select(order) for design in (endpoints.surrogate, outcome)]
    for design in designs:  # select() made copies
        design.predictors.matrix[0] = design.predictors.matrix[0] == arms[1]
    return designs, designs[0].columns.names[0]
