"""The saved form of a fit: one versioned dict of plain data.

The keys written here are the format, and are spelt out so that renaming a field in the code
cannot change it unnoticed. To change it, raise `FORMAT` and convert older states in
`_check_format`. tests/fixtures keeps a file of every format.
"""

import os
import pickle
from collections.abc import Sequence
from typing import Any, TypeVar

from ccox import __version__
from ccox.covariate.bounds import Bounds
from ccox.design import Design, Predictors
from ccox.errors import CcoxError
from ccox.formula.build import Dataset
from ccox.formula.encoder import Encoder
from ccox.formula.factors import Coding, Grouping
from ccox.formula.scope import Memory
from ccox.formula.syntax import parse_formula, parse_given
from ccox.formula.terms import Layout
from ccox.inference.record import Record
from ccox.inference.variance import Covariance
from ccox.io.atomic import write_whole
from ccox.likelihood.newton import Solution
from ccox.options import Options
from ccox.plain import from_plain, to_plain

FORMAT = 1
State = dict[str, Any]
T = TypeVar("T")

_KEYS: dict[type, tuple[str, ...]] = {
    Options: ("estimator", "ties", "curve", "given", "tail", "max_support"),
    Solution: ("params", "loglik", "information", "iterations", "trouble", "nuisance"),
    Covariance: ("matrix", "kind", "description", "notes"),
    Record: ("title", "facts", "tests", "null_loglik"),
    Dataset: ("index", "dropped", "notes", "doubts"),
    Design: ("stop", "event", "positions", "start", "weights", "cluster", "subject"),
    Predictors: ("matrix", "given", "offset", "strata"),
    Bounds: ("lower", "upper", "kind"),
    Memory: ("columns", "constants", "states", "pooled"),
    Layout: ("parts", "terms"),
    Coding: ("text", "names", "full", "reduced", "levels", "matrix"),
    Grouping: ("labels", "levels", "combinations"),
}


def _dump(item: Any) -> State | None:
    if item is None:
        return None
    state = {key: to_plain(getattr(item, key)) for key in _KEYS[type(item)]}
    return state | ({"codings": list(map(_dump, item.codings))} if isinstance(item, Layout) else {})


def _load(kind: type[T], state: State, **others: Any) -> T:
    return kind(**{key: from_plain(state[key]) for key in _KEYS[kind]}, **others)


def _load_coding(state: State | None) -> Any:
    if state is None or "codings" not in state:
        return state and _load(Grouping, state)
    return _load(Layout, state, codings=[_load(Coding, coding) for coding in state["codings"]])


def _check_format(state: State) -> None:
    if state.get("format") != FORMAT:
        raise CcoxError(
            f"This fit was saved in format {state.get('format')} by ccox {state.get('version')}, "
            f"and ccox {__version__} reads formats up to {FORMAT}. Upgrade ccox to open it."
        )


def dump_model(
    formula: str,
    names: Sequence[str],
    terms: Sequence[str],
    options: Options,
    dataset: Dataset | None,
) -> State:
    state = {
        "format": FORMAT,
        "version": __version__,
        "formula": formula,
        "options": _dump(options),
    }
    state |= {"names": list(names), "terms": list(terms), "data": None}
    if dataset is not None:
        design, encoder = dataset.design, dataset.encoder
        parts = {
            "table": dataset,
            "outcome": design,
            "predictors": design.predictors,
            "bounds": design.predictors.bounds,
            "memory": encoder.memory,
            "layout": encoder.layout,
            "strata": encoder.strata,
            "given": encoder.given_coding,
        }
        state["data"] = {key: _dump(part) for key, part in parts.items()} | {
            "one_two": encoder.one_two
        }
    return state


def load_model(
    state: State,
) -> tuple[str, tuple[str, ...], tuple[str, ...], Options, Dataset | None]:
    _check_format(state)
    options, data, dataset = _load(Options, state["options"]), state["data"], None
    if data is not None:
        encoder = Encoder(
            parse_formula(state["formula"]),
            None if options.given is None else parse_given(options.given),
            _load(Memory, data["memory"]),
            _load_coding(data["layout"]),
            _load_coding(data["strata"]),
            _load_coding(data["given"]),
            data["one_two"],
        )
        bounds = data["bounds"] and _load(Bounds, data["bounds"])
        predictors = _load(Predictors, data["predictors"], bounds=bounds)
        design = _load(Design, data["outcome"], columns=encoder.columns(), predictors=predictors)
        dataset = _load(Dataset, data["table"], design=design, encoder=encoder)
    return state["formula"], tuple(state["names"]), tuple(state["terms"]), options, dataset


def dump_estimates(solution: Solution, cov: Covariance, record: Record, notes: list[str]) -> State:
    return {
        "solution": _dump(solution),
        "covariance": _dump(cov),
        "summary": _dump(record),
        "notes": list(notes),
    }


def load_estimates(state: State) -> tuple[Solution, Covariance, Record, list[str]]:
    return (
        _load(Solution, state["solution"]),
        _load(Covariance, state["covariance"]),
        _load(Record, state["summary"]),
        list(state["notes"]),
    )


def without_data(state: State) -> State:
    """The joint estimator's baseline goes too: it has an entry for each patient who died."""
    return state | {"data": None, "solution": state["solution"] | {"nuisance": None}}


def write(fit: object, target: Any) -> None:
    content = pickle.dumps(fit, protocol=4)
    if hasattr(target, "write"):
        target.write(content)
    else:
        write_whole(target, content)


def read(source: Any, kind: type[T]) -> T:
    try:
        if hasattr(source, "read"):
            fit = pickle.load(source)
        else:
            with open(os.path.expanduser(source), "rb") as file:
                fit = pickle.load(file)
    except CcoxError:
        raise
    except Exception as error:  # a damaged pickle can raise anything
        raise CcoxError(
            f"{source} cannot be read as a saved fit ({type(error).__name__}: {error})."
        ) from error
    if not isinstance(fit, kind):
        raise CcoxError(f"{source} holds a {type(fit).__name__}, not a fit saved by ccox.")
    return fit
