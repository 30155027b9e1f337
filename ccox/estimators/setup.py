"""From a formula, a table and the user's options to what an estimator starts from."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from ccox.core.options import Options
from ccox.estimators.table import check_options
from ccox.formula.build import Dataset, RowOptions, build
from ccox.formula.reading.syntax import Formula


def read_model(
    formula: Formula,
    frame: pd.DataFrame,
    chosen: Mapping[str, Any],
    rows: RowOptions,
    variables: Mapping[str, Any],
) -> tuple[Options, Dataset]:
    """The options with every default filled in, and the checked rows."""
    options = check_options(formula.censoring, **chosen)
    return options, build(formula, frame, options, rows, variables)
