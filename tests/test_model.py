"""The statsmodels face: arrays in, and every inherited member."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.base.model import GenericLikelihoodModel, GenericLikelihoodModelResults
from statsmodels.iolib.summary2 import summary_col

from ccox import CcoxError, CensoredCox, CensoredCoxResults, ccox
from tests.support import RIGHT, close, same_fit, trial

DATA = trial(7, 90)
FIT = ccox(RIGHT, DATA)


def test_from_arrays():
    expected = ccox(f"{RIGHT} + strata(site) + offset(arm)", DATA, weights="k", ties="efron")
    for table in (DATA, DATA.to_records(index=False)):
        exog = DATA[["z", "x"]] if table is DATA else DATA[["z", "x"]].to_numpy()
        special = {"observed": table["seen"], "strata": table["site"], "offset": table["arm"]}
        model = CensoredCox(
            table["y"], exog, table["d"], weights=table["k"], ties="efron", **special
        )
        same_fit(model.fit(), expected)
    assert isinstance(model, GenericLikelihoodModel)
    assert model.exog_names == ["cens(x1, observed)", "x2"]
    assert CensoredCox(DATA.y).fit().n_events == 90
    with pytest.raises(CcoxError, match="one value for each row"):
        CensoredCox(DATA.y.to_numpy(), DATA.x.to_numpy()[:5])


def test_no_inherited_member_is_left_unreviewed():
    right_as_they_are = {"endog_names", "exog_names"}
    for ours, theirs in (
        (CensoredCox, GenericLikelihoodModel),
        (CensoredCoxResults, GenericLikelihoodModelResults),
    ):
        own = {
            name
            for kind in ours.__mro__
            if kind.__module__.startswith("ccox")
            for name in vars(kind)
        }
        assert {name for name in dir(theirs) if not name.startswith("_")} - own <= right_as_they_are


def test_inherited_members_that_apply():
    model, used = FIT.model, DATA.drop(FIT.dropped.index)
    assert (model.endog_names, FIT.df_model, FIT.df_resid) == ("Surv(y, d)", 2, len(used) - 2)
    close(FIT.endog, used.y)
    close(FIT.exog, np.column_stack([used.z.where(used.seen == 1), used.x]))
    close(model.nloglike(FIT.params[::-1]), -FIT.llf)
    close(model.information(FIT.params), -FIT.hessv)
    close(FIT.normalized_cov_params, np.linalg.inv(-FIT.hessv))
    close(FIT.bsejhj, model.fit(cov_type="robust").bse)
    scores = FIT.residuals("score").to_numpy()
    close(FIT.bsejac, np.sqrt(np.diag(np.linalg.inv(scores.T @ scores))))
    close(FIT.cov_params(column=[1]), FIT.bse["x"] ** 2)
    close(FIT.conf_int(0.1)[1], FIT.params + 1.6448536269514722 * FIT.bse)
    close(model.predict(FIT.params), FIT.predict())


@pytest.mark.parametrize(
    "call",
    [
        lambda: FIT.model.loglikeobs([0, 0]),
        lambda: FIT.model.hessian_factor([0, 0]),
        lambda: FIT.model.expandparams([0]),
        lambda: FIT.model.reduceparams([0]),
        FIT.get_prediction,
        FIT.initialize,
        lambda: FIT.get_nlfun(sum),
        lambda: FIT.t_test_pairwise("x"),
        lambda: setattr(FIT, "use_t", True),
    ],
)
def test_inherited_members_that_do_not(call):
    with pytest.raises(NotImplementedError, match="does not apply"):
        call()


def test_results_cannot_be_changed_by_accident():
    params = FIT.params
    params[:] = 0
    assert isinstance(FIT.params, pd.Series) and (FIT.params != 0).all()


def test_summary_col():
    text = summary_col([FIT, ccox("Surv(y, d) ~ x + arm", DATA)], stars=True).as_text()
    assert f"{FIT.params['x']:.4f}" in text and "cens(z, seen)" in text and "arm" in text
