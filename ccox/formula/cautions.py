"""What to tell users about the way their table was read."""

from ccox.errors import listing
from ccox.formula.checks import near_duplicates
from ccox.formula.encoder import Encoder
from ccox.formula.expression import Expression, parse_expression
from ccox.formula.factors import Grouping
from ccox.formula.scope import Scope


def readings(encoder: Encoder, scope: Scope, event_is_one_two: bool) -> list[str]:
    """Conventions that were applied, and that the user might not expect."""
    notes = []
    durations = [
        f"`{name}`" for name, column in scope.columns.items() if column.values.dtype.kind in "mM"
    ]
    if durations:
        notes.append(f"Durations from {listing(durations)} were taken in days.")
    censored = encoder.formula.right.censored
    flags = [encoder.formula.outcome.event] * event_is_one_two
    flags += [censored.second] if censored is not None and encoder.one_two else []
    notes += [
        f"`{flag.label}` was read as R reads it: 1 is censored, 2 is an event." for flag in flags
    ]
    return notes


def doubts(encoder: Encoder) -> list[str]:
    """Signs that the formula or the data does not say what was meant."""
    right, notes = encoder.formula.right, []
    flags: list[Expression] = [encoder.formula.outcome.event]
    if right.censored is not None and right.censored.kind != "interval":
        flags.append(right.censored.second)
        own = encoder.memory.columns_of(right.censored.first)
        ordinary = [f for f in [*right.factors, *right.strata, *right.offsets] if not f.censored]
        notes += [
            f"`{factor.label}` takes the censored values of `{own[0]}` as if they were observed. "
            f"To allow for the censoring there too, write {right.censored.label} in its place."
            for factor in ordinary
            if len(own) == 1 and own[0] in encoder.memory.columns_of(factor)
        ]
    notes += [
        f"`{flag.label}` was used as an event indicator, but in CDISC data CNSR is 1 for censored "
        f"and 0 for an event: the reverse. You probably mean {flag.text} == 0."
        for flag in flags
        if flag.bare and "cnsr" in flag.label.casefold()
    ]
    for coding in encoder.layout.codings:
        if coding.levels is not None:
            notes += near_duplicates(parse_expression(coding.text).label, coding.levels)
    for grouping in (encoder.strata, encoder.given_coding):
        if isinstance(grouping, Grouping):
            for label, levels in zip(grouping.labels, grouping.levels, strict=True):
                notes += near_duplicates(label, levels)
    return notes
