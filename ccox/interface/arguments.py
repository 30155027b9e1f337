"""Sort the keyword arguments that the public functions share."""

from collections import ChainMap
from collections.abc import Collection, Mapping
from dataclasses import fields
from typing import Any

from ccox.core.options import Options
from ccox.errors import CcoxError, check_choice, suggest, users_frame
from ccox.estimators.table import ESTIMATORS, takes_option
from ccox.formula.build import RowOptions

#: The fields of `Options` that users can type.
MODEL = ("estimator", "ties", "curve", "given", "tail", "max_support")
ROWS = tuple(field.name for field in fields(RowOptions))
RESAMPLING = ("reps", "seed", "n_jobs")
FIT = ("start_params", "maxiter", "cov_type", "progress", *RESAMPLING)
EVERY = (*MODEL, *ROWS, *FIT)
_IN_R = {"robust": 'cov_type="robust"', "method": "ties", "init": "start_params"}


def check_keywords(given: Collection[str], known: Collection[str]) -> None:
    for name in given:
        if name not in known:
            hint = suggest(name, known)
            if name in ("strata", "cluster", "offset"):
                hint = f"Write it in the formula, as + {name}(column)."
            elif name in _IN_R:
                hint = f"Use {_IN_R[name]}."
            raise CcoxError(f"There is no option `{name}` here. {hint}")


def pick(options: Mapping[str, Any], names: Collection[str]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if name in names}


def variables(context: Mapping[str, Any] | None) -> Mapping[str, Any]:
    """The names, besides columns, that a formula may use: by default, the caller's own."""
    if context is None:
        frame = users_frame()[0]
        return ChainMap(frame.f_locals, frame.f_globals)
    if not isinstance(context, Mapping):
        raise CcoxError("context must be a dict of the names that the formula uses.")
    return context


def expand_estimators(
    estimators: Any, shared: Mapping[str, Any], known: Collection[str], extra: Collection[str] = ()
) -> dict[str, dict[str, Any]]:
    """Options for each label, from a list of names or a dict of labels to options.

    A shared option goes to the estimators that have a use for it, and must reach at least one.
    `extra` are further names to allow; they take no options about the covariate.
    """
    check_keywords(shared, [name for name in known if name != "estimator"])
    if not isinstance(estimators, Mapping):
        names = [estimators] if isinstance(estimators, str) else estimators
        estimators = {str(name): {"estimator": name} for name in names or ()}
    if not estimators:
        raise CcoxError('estimators is empty. Name some, as in ["weighted", "complete-case"].')
    expanded, unused = {}, {name for name, value in shared.items() if value is not None}
    for label, own in estimators.items():
        if not isinstance(own, Mapping):
            raise CcoxError(f'estimators[{label!r}] must be a dict, as in {{"tail": "largest"}}.')
        check_keywords(own, known)
        name = own.get("estimator", label if label in (*ESTIMATORS, *extra) else Options.estimator)
        check_choice("estimator", name, (*ESTIMATORS, *extra))
        taken = [
            option for option in shared if takes_option("naive" if name in extra else name, option)
        ]
        expanded[str(label)] = {**pick(shared, taken), **own, "estimator": name}
        unused -= set(taken)
    if unused:
        raise CcoxError(f"None of these estimators makes use of {min(unused)}. Remove it.")
    return expanded
