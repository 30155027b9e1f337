"""What to tell users about the way their table was read."""

import ast
from collections.abc import Mapping, Sequence

from ccox.core.arrays import Array
from ccox.core.bounds import Bounds
from ccox.core.design import Design
from ccox.errors import listing
from ccox.formula.checking.conversions import near_duplicates
from ccox.formula.encoder import Encoder
from ccox.formula.evaluating.factors import Grouping
from ccox.formula.evaluating.scope import Scope
from ccox.formula.evaluating.values import Value
from ccox.formula.reading.expression import Expression, parse_expression


def readings(encoder: Encoder, scope: Scope, event_is_one_two: bool) -> list[str]:
    """Conventions that were applied, and that the user might not expect."""
    notes = []
    durations = [
        f"`{name}`" for name, column in scope.columns.items() if column.values.dtype.kind in "mM"
    ]
    if durations:
        notes.append(f"Durations from {listing(durations)} were taken in days.")
    flags = [encoder.formula.outcome.event] * event_is_one_two
    pairs = zip(encoder.formula.right.covariates, encoder.readings, strict=True)
    flags += [censored.flag for censored, reading in pairs if censored.flag and reading.one_two]
    notes += [
        f"`{flag.label}` was read as R reads it: 1 is censored, 2 is an event." for flag in flags
    ]
    return notes


def doubts(encoder: Encoder, scope: Scope) -> list[str]:
    """Signs that the formula or the data does not say what was meant."""
    right, notes = encoder.formula.right, []
    flags: list[Expression] = [encoder.formula.outcome.event]
    for censored in (c for c in right.covariates if c.kind != "interval"):
        flags += filter(None, [censored.flag])
        own = encoder.memory.columns_of(censored.first)
        ordinary = [f for f in [*right.factors, *right.strata, *right.offsets] if not f.censored]
        notes += [
            f"`{factor.label}` takes the censored values of `{own[0]}` as if they were observed. "
            f"To allow for the censoring there too, write {censored.label} in its place."
            for factor in ordinary
            if len(own) == 1 and own[0] in encoder.memory.columns_of(factor)
        ]
    notes += [
        f"`{flag.label}` was used as an event indicator, but in CDISC data CNSR is 1 for censored "
        f"and 0 for an event: the reverse. You probably mean {flag.text} == 0."
        for flag in flags
        if flag.bare and "cnsr" in flag.label.casefold()
    ]
    for expression in (*encoder.formula.outcome.expressions, *encoder.expressions):
        notes += _near_misses(expression, scope)
    for coding in encoder.layout.codings:
        if coding.levels is not None:
            notes += near_duplicates(parse_expression(coding.text).label, coding.levels)
    for grouping in (encoder.strata, encoder.given_coding):
        if isinstance(grouping, Grouping):
            for label, levels in zip(grouping.labels, grouping.levels, strict=True):
                notes += near_duplicates(label, levels)
    return list(dict.fromkeys(notes))


def _near_misses(expression: Expression, scope: Scope) -> list[str]:
    """Text in a condition, such as status == "Dead", that some rows spell another way."""
    if "'" not in expression.text or any("str" in r.parts for r in expression.references):
        return []
    nodes = ast.walk(ast.parse(expression.source))
    quoted = [n.value for n in nodes if isinstance(n, ast.Constant) and isinstance(n.value, str)]
    notes = []
    for name in scope.memory.columns_of(expression):
        column = Value(name, scope.columns[name].values)
        if column.is_text:
            notes += near_duplicates(name, list(dict.fromkeys([*column.factorized[1], *quoted])))
    return notes


def nothing_censored(encoder: Encoder, scope: Scope, bounds: Sequence[Bounds]) -> list[str]:
    """cens(x) of plain numbers has most likely lost its flag or its limit."""
    return [
        f"{c.label} holds only plain numbers, so every value was taken as measured. If some are "
        f"censored, say which: cens({c.first.text}, observed), or cens({c.first.text}, "
        f"below=limit). If none is, write {c.first.text} without cens()."
        for c, own in zip(encoder.formula.right.covariates, bounds, strict=True)
        if len(c.arguments) == 1 and own.exact.all() and not scope.evaluate(c.first).is_text
    ]


def lost_censoring(
    encoder: Encoder, design: Design, bounds: Sequence[Bounds], dropped: Mapping[str, Array]
) -> list[str]:
    """An indicator left blank where it should be 0 takes every censored row out of the fit."""
    pairs = zip(encoder.formula.right.covariates, bounds, strict=True)
    flags = [(encoder.formula.outcome.event, design.event)]
    flags += [(censored.flag, own.exact) for censored, own in pairs if censored.flag]
    return [
        f"`{name}` is missing in some rows, which were dropped, and `{flag.label}` may have been "
        "left blank to mean censored: few or none of the other rows are. If so, fill it in."
        for flag, happened in flags
        for name in encoder.memory.columns_of(flag)
        if f"missing {name}" in dropped and len(dropped[f"missing {name}"]) > (~happened).sum()
    ]
