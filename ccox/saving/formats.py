"""The saved form of a fit: one versioned dict of plain data.

The keys written here are the format, and are spelt out so that renaming a field in the code
cannot change it unnoticed. To change it, raise `FORMAT`, and give each new key a default for the
files that lack it. tests/fixtures keeps a file of every format.
"""

import os
import pickle
from collections.abc import Sequence
from functools import partial
from typing import Any, TypeVar

from ccox import __version__
from ccox.core.options import Options
from ccox.errors import CcoxError
from ccox.estimators.table import ESTIMATORS
from ccox.formula.build import Dataset
from ccox.inference.record import Record
from ccox.inference.variance import Covariance
from ccox.io.atomic import write_whole
from ccox.likelihood.newton import Solution
from ccox.saving.dataset import dump_dataset, load_dataset
from ccox.saving.objects import Restored
from ccox.saving.plain import State, dump_fields, from_plain, load_fields, to_plain
from ccox.saving.redaction import redact

FORMAT = 2
T = TypeVar("T")

_KEYS: dict[type, tuple[str, ...]] = {
    Options: ("estimator", "ties", "curve", "given", "tail", "max_support", "auto"),
    Solution: ("params", "loglik", "information", "iterations", "trouble", "nuisance"),
    Covariance: ("matrix", "kind", "description", "notes"),
    Record: ("title", "facts", "tests", "null_loglik"),
}


def _dump(item: Any) -> State:
    return dump_fields(item, _KEYS[type(item)])


def _load(kind: type[T], state: State) -> T:
    return load_fields(kind, state, _KEYS[kind])


def _check_format(state: State) -> None:
    if state.get("format") not in range(1, FORMAT + 1):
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
    return state if dataset is None else state | {"data": dump_dataset(dataset)}


def load_model(
    state: State,
) -> tuple[str, tuple[str, ...], tuple[str, ...], Options, Dataset | None]:
    _check_format(state)
    options, data = _load(Options, state["options"]), state["data"]
    dataset = None if data is None else load_dataset(data, state["formula"], options)
    if dataset is not None:
        dataset.encoder.memory.constants = Restored(dataset.encoder.memory.constants)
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


def without_data(state: State, dataset: Dataset | None) -> State:
    """The state less the rows, the options that chose them, and any cell that a note quotes.

    The joint estimator's baseline goes too: it has an entry for each patient who died.
    """
    if dataset is None:
        return state
    encoder, groups = dataset.encoder, list(dataset.design.columns.levels)
    groups += [] if encoder.strata is None else encoder.strata.names()
    public = " ".join([state["formula"], state["options"]["given"] or "", *state["names"]])
    public += "".join(f' "{name}"' for name in ESTIMATORS)
    hide = partial(redact, public=public, groups=groups)
    solution, cov = state["solution"], state["covariance"]
    trouble = solution["trouble"] and hide(solution["trouble"])
    facts = from_plain(state["summary"]["facts"])
    facts = {name: fact if name == "Formula" else hide(fact) for name, fact in facts.items()}
    return state | {
        "summary": state["summary"] | {"facts": to_plain(facts)},
        "data": None,
        "call": None,
        "notes": list(map(hide, state["notes"])),
        "solution": solution | {"nuisance": None, "trouble": trouble},
        "covariance": cov | {"notes": list(map(hide, cov["notes"]))},
    }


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
