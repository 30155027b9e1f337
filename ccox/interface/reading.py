"""How a model comes by its rows and options: from a formula and a table, or from a file."""

from collections import ChainMap
from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

from ccox.core.options import Options
from ccox.errors import CcoxError, warn
from ccox.estimators.setup import read_model
from ccox.formula.build import Dataset, RowOptions
from ccox.formula.reading.syntax import parse_formula
from ccox.interface import arguments
from ccox.interface.call import Call, with_groups
from ccox.interface.likelihood import StatsmodelsModel
from ccox.io.tables import as_frame
from ccox.saving import formats


class Reading(StatsmodelsModel):
    """The set-up that every way of building a model shares."""

    def _read(
        self, text: str, data: Any, context: Mapping[str, Any] | None, keywords: dict[str, Any]
    ) -> None:
        if for_fit := [name for name in keywords if name in (*arguments.FIT, "robust")]:
            raise CcoxError(f"{for_fit[0]} is an option of fit(), not of the model. Pass it there.")
        arguments.check_keywords(keywords, arguments.MODEL + arguments.ROWS + arguments.GROUPS)
        variables, formula, frame = (
            arguments.variables(context),
            parse_formula(text),
            as_frame(data),
        )
        groups = {name: keywords.pop(name, None) for name in arguments.GROUPS}
        whole, vectors = with_groups(text, frame, groups)
        if whole != text:
            formula, variables = parse_formula(whole), ChainMap(vectors, variables)  # type: ignore[arg-type]
        chosen = arguments.pick(keywords, arguments.MODEL)
        rows = RowOptions(**arguments.pick(keywords, arguments.ROWS))
        options, dataset = read_model(formula, frame, chosen, rows, variables)
        self._call = Call(keywords, frame, context, vectors)
        for doubt in dataset.doubts:
            warn(doubt)
        columns = dataset.design.columns
        self._hold(dataset.encoder.formula.text, columns.names, columns.terms, options, dataset)
        self.df_resid = len(self._problem.rows) - self.df_model

    def _hold(
        self,
        formula: str,
        names: tuple[str, ...],
        terms: tuple[str, ...],
        options: Options,
        dataset: Dataset | None,
    ) -> None:
        """Set up the model. statsmodels' own set-up would copy the data and take its rank."""
        self.formula, self._terms, self._options, self._data = formula, terms, options, dataset
        self.nparams = self.df_model = len(names)
        labels = dict.fromkeys(("xnames", "param_names", "cov_names"), list(names))  # noqa: RUF024
        self.data = SimpleNamespace(ynames=parse_formula(formula).outcome.label, **labels)

    def __getstate__(self) -> dict[str, Any]:
        parts = self.formula, self.exog_names, self._terms, self._options, self._data
        return formats.dump_model(*parts) | {"df_resid": self.df_resid, "call": self._call.dump()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._hold(*formats.load_model(state))
        self.df_resid, self._call = state["df_resid"], Call.load(state.get("call"))
