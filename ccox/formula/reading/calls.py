"""The arguments of the special calls, Surv() and cens()."""

import ast
import copy
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

from ccox.errors import CcoxError, check_choice
from ccox.formula.reading.expression import Expression, Masked, called_name, compile_expression


@dataclass(frozen=True)
class Outcome:
    label: str
    start: Expression | None
    stop: Expression
    event: Expression

    @property
    def expressions(self) -> list[Expression]:
        return [part for part in (self.start, self.stop, self.event) if part is not None]


@dataclass(frozen=True)
class Censored:
    """A cens() call.

    Its arguments are a value and a flag, or the two ends of an interval. Under the kind "data"
    there is no `second`: the values themselves, or the limits, say which are censored.
    """

    label: str
    kind: str
    first: Expression
    second: Expression | None = None
    below: Expression | None = None
    above: Expression | None = None

    @property
    def arguments(self) -> list[Expression]:
        return [e for e in (self.first, self.second, self.below, self.above) if e is not None]

    @property
    def flag(self) -> Expression | None:
        """The argument that says whether the value was observed."""
        return self.second if self.kind in ("right", "left") else None

    @property
    def required(self) -> list[Expression]:
        """The arguments that every row needs. A blank end is open, and a blank limit is none."""
        return {"interval": [], "data": [self.first]}.get(self.kind, self.arguments)

    @cached_property
    def key(self) -> tuple[str | None, ...]:
        """The same for every spelling of one covariate."""
        parts = (self.first, self.second, self.below, self.above)
        return (self.kind, *(None if part is None else part.text for part in parts))


def arguments(call: Any, names: tuple[str, ...], usage: str) -> list[Expression]:
    """The arguments of a special call, given by position or by `names`."""
    values = dict(zip(names, call.args, strict=False))
    values |= {keyword.arg: keyword.value for keyword in call.keywords}
    if set(values) != set(names) or len(call.args) + len(call.keywords) != len(names):
        raise CcoxError(f"`{ast.unparse(call)}` has the wrong arguments. Write {usage}.")
    return [_ordinary(values[name], call) for name in names]


def _ordinary(tree: ast.expr, within: ast.expr) -> Expression:
    if isinstance(tree, ast.Constant) and isinstance(tree.value, str):
        raise CcoxError(
            f"In {called_name(within)}(), {tree.value!r} is text. Write a column's name, or a "
            "number, without quotes; a name with spaces goes in backticks."
        )
    expression = compile_expression(tree)
    if expression.censored:
        raise CcoxError(
            f"cens() cannot stand inside {called_name(within)}(), which needs a value for every "
            "row. Use it as a term of the formula."
        )
    return expression


def call_label(call: Any) -> str:
    renamed = compile_expression(ast.Call(ast.Name("f"), call.args, call.keywords))
    return f"{call.func.id}{renamed.label[1:]}"


def read_outcome(call: Any) -> Outcome:
    usage = "Surv(time, event) or Surv(start, stop, event); the outcome must be right-censored"
    label, call = call_label(call), copy.copy(call)
    implied = ("type='right'", "type='counting'")
    call.keywords = [keyword for keyword in call.keywords if ast.unparse(keyword) not in implied]
    named = {keyword.arg for keyword in call.keywords}
    names: tuple[str, ...] = ("time", "event")
    if len(call.args) + len(named) == 1 and named <= {"time"}:  # as in R, every time is an event
        call.keywords = [*call.keywords, ast.keyword("event", ast.Constant(True))]
    if len(call.args) + len(named) == 3:
        names = ("time", "time2", "event") if "time2" in named else ("start", "stop", "event")
    *start, stop, event = arguments(call, names, usage)
    return Outcome(label, start[0] if start else None, stop, event)


@lru_cache(maxsize=256)
def read_censored(text: str) -> Censored:
    """One of an expression's `covariates`."""
    masked = Masked(text)
    call: Any = masked.tree(masked.text)
    usage = (
        'cens(value, observed), perhaps with type="left"; cens(low, high, type="interval"); or '
        'cens(value) for text such as "<0.2", perhaps with the limits below= and above='
    )
    named = {keyword.arg for keyword in call.keywords}
    if len(call.args) + len(named - {"below", "above", "type"}) == 1:
        if "type" in named:
            raise CcoxError(
                f"`{call_label(call)}` has the wrong arguments: type= needs a second column, as in "
                'cens(value, observed, type="left"). For text such as "<0.2", or with a limit '
                "below= or above=, remove type=."
            )
        names = ("value", *(name for name in ("below", "above") if name in named))
        value, *limits = arguments(call, names, usage)
        return Censored(
            call_label(call), "data", value, **dict(zip(names[1:], limits, strict=True))
        )
    kinds = [keyword.value for keyword in call.keywords if keyword.arg == "type"]
    kind = getattr(kinds[0], "value", ast.unparse(kinds[0])) if kinds else "right"
    check_choice("cens(): type", kind, ("right", "left", "interval"))
    if kinds and not isinstance(kinds[0], ast.Constant):
        raise CcoxError(f'cens(): put the type in quotes, as in type="{kind}".')
    rest = ast.Call(call.func, call.args, [k for k in call.keywords if k.arg != "type"])
    ends = ("lower", "upper") if kind == "interval" else ("value", "observed")
    return Censored(call_label(call), kind, *arguments(rest, ends, usage))
