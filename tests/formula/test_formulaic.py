"""Each part of formulaic that ccox leans on, so that a change in one fails here, by name."""

import formulaic
import numpy as np
import pandas as pd
import pytest
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos.tokenize import tokenize
from formulaic.transforms import TRANSFORMS, basis_spline, stateful_transform
from formulaic.transforms.contrasts import CustomContrasts, TreatmentContrasts

from tests.support import close

X = pd.Series(np.linspace(0, 1, 9))


def test_tokens():
    tokens = [(t.token, t.kind.value) for t in tokenize("a + f(b, c):{d - 1} %in% e")]
    assert tokens == [
        *[("a", "name"), ("+", "operator"), ("f(b, c)", "python"), (":", "operator")],
        *[("d - 1", "python"), ("in", "operator"), ("e", "name")],
    ]


def test_the_syntax_tree():
    nodes = [DefaultFormulaParser().get_ast("(a + b)**3")]
    for node in nodes:
        nodes += getattr(node, "args", ())
    (power,) = (n for n in nodes if hasattr(n, "operator") and n.operator.symbol == "**")
    assert power.args[1].token == "3"


def test_terms_come_in_order_of_degree():
    parsed = formulaic.Formula("y ~ a:b + c + a")
    assert isinstance(parsed.lhs, formulaic.SimpleFormula)
    assert [[f.expr for f in term.factors] for term in parsed.rhs] == [
        ["1"],
        ["c"],
        ["a"],
        ["a", "b"],
    ]


def test_the_structure_says_which_factors_lose_a_column():
    toy = pd.DataFrame({name: pd.Categorical(["u", "v"]) for name in "ab"})
    structure = formulaic.model_matrix("a + a:b", toy).model_spec.structure
    assert [
        [[(f.factor.expr, f.reduced) for f in piece.factors] for piece in term.scoped_terms]
        for term in structure
    ] == [[[]], [[("a", True)]], [[("a", False), ("b", True)]]]


@pytest.mark.parametrize(
    ("name", "options"),
    [("center", {}), ("scale", {}), ("poly", {"degree": 2}), ("bs", {"df": 4}), ("cr", {"df": 3})],
)
def test_a_transform_keeps_all_that_it_learns_in_its_state(name, options):
    def first_rows(result):
        result = getattr(result, "__wrapped__", result)
        return np.array(pd.DataFrame(result))[:3]

    function, state = TRANSFORMS[name], {}
    assert function.__is_stateful_transform__
    whole = first_rows(function(X, _state=state, **options))
    close(first_rows(function(X[:3], _state=state, **options)), whole)


def test_our_own_transforms_are_given_their_state():
    state = {}
    assert stateful_transform(lambda x, _state=None: _state)(X, _state=state) is state


def test_a_splines_state_and_metadata():
    state = {}
    result = basis_spline(X, df=4, include_intercept=True, _state=state)
    assert "knots" in state and (state["lower_bound"], state["upper_bound"]) == (0, 1)
    metadata = result.__formulaic_metadata__
    assert metadata.spans_intercept and metadata.drop_field == 0
    assert list(result.__wrapped__) == [0, 1, 2, 3]
    beyond = basis_spline(X + 1, df=4, include_intercept=True, extrapolation="extend", _state=state)
    close(sum(beyond.values()), np.ones(9))
    assert TRANSFORMS["poly"](X, 2).__formulaic_metadata__.column_names == ("1", "2")


def test_contrasts():
    treatment, levels = TreatmentContrasts("b"), ["a", "b", "c"]
    table = treatment.get_coding_matrix(levels, reduced_rank=True)
    assert list(table) == ["a", "c"] and table.to_numpy().tolist() == [[1, 0], [0, 0], [0, 1]]
    assert treatment.get_factor_format(levels, reduced_rank=True) == "{name}[T.{field}]"
    assert CustomContrasts({"up": [-1, 0, 1]}).get_coding_matrix(levels).shape == (3, 1)
