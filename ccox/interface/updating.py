"""Fit a model again, with some of what was asked for changed."""

import re
from collections import ChainMap
from dataclasses import replace
from typing import Any

from ccox.errors import CcoxError
from ccox.interface import arguments
from ccox.interface.editing import updated
from ccox.saving.objects import Unavailable


def refit(
    model: Any, fitting: dict[str, Any] | None, formula: Any, data: Any, changes: dict[str, Any]
) -> Any:
    """`fitting` holds the options that the first fit() was given."""
    call, memory = model._call, model._dataset.encoder.memory
    of_model = (*arguments.MODEL, *arguments.ROWS, *arguments.GROUPS)
    arguments.check_keywords(changes, (*of_model, *arguments.FIT, "robust", "context"))
    if call.keywords is None or fitting is None:
        raise CcoxError(
            "This fit was saved by ccox 0.1.0, which did not record its subset, weights and other "
            "options. Call ccox() with the new formula and those options."
        )
    if data is None and call.table is None:
        raise CcoxError(
            "A saved or copied fit keeps only the columns that it used. Pass the table, as in "
            'update(". ~ . + age", data=df).'
        )
    if "cov_type" in changes or "robust" in changes:
        still = changes.get("cov_type") == "bootstrap"
        fitting = arguments.pick(fitting, ("maxiter", "reps", "seed") if still else ("maxiter",))
    options = {
        name: value
        for name, value in {**call.keywords, **fitting, **changes}.items()
        if value is not None
    }
    # The old terms keep their meaning, and new ones may use the caller's variables.
    context = changes.get("context")
    given: Any = {} if context is None else arguments.variables(context)
    callers: Any = arguments.variables(None) if context is None else {}
    kept = {k: v for k, v in memory.constants.items() if not isinstance(v, Unavailable)}
    text, tt = (
        model.formula if formula is None else updated(model.formula, formula),
        kept.pop("tt", None),
    )
    if "tt" in options and "tt" not in changes:
        # It may have been supplied on loading, and its term may have gone.
        options["tt"] = (tt or options["tt"]) if re.search(r"\btt\s*\(", text) else None
    new = type(model).from_formula(
        text,
        call.table if data is None else data,
        context=ChainMap(given, call.vectors, kept, call.context or {}, callers),
        **arguments.pick(options, of_model),
    )
    new._call = replace(
        new._call,
        context=ChainMap(given, call.context or {}),
        vectors={**call.vectors, **new._call.vectors},
        **({"exog": call.exog, "special": call.special} if formula is None else {}),
    )
    return new.fit(**arguments.pick(options, (*arguments.FIT, "robust")))
