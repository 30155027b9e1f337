"""Every curve, tail, kind of censoring and form of term, against the slow reference."""

import itertools

import numpy as np
import pytest
from formulaic.transforms import basis_spline, poly

from ccox import ccox
from tests import literal
from tests.support import INTERVAL, close, derivatives, trial

TERMS = {"right": "cens(z, seen)", "left": 'cens(z, seen, type="left")', "interval": INTERVAL}
CURVES = [
    ("kaplan-meier", None), ("kaplan-meier", "arm"), ("nelson-aalen", None), ("turnbull", None),
    ("turnbull", "arm"), ("cox", "arm"), ("cox", "x"), ("weibull", None), ("weibull", "x"),
]  # fmt: skip
CASES = [
    (kind, curve, given, tail)
    for kind, (curve, given), tail in itertools.product(
        TERMS, CURVES, ["drop", "largest", "exponential"]
    )
    if kind != "interval" or curve in ("turnbull", "weibull")
]


def additive(w, p):
    return [w, p.x]


def agree(fit, loglik, tolerance=1e-6):
    """The fit is at the reference's peak, with the reference's height and curvature."""
    gradient, hessian = derivatives(loglik, fit.params.to_numpy(), 2e-3)
    close(fit.llf, loglik(fit.params.to_numpy()), tolerance / 10)
    assert np.abs(np.linalg.solve(hessian, gradient) / fit.bse).max() < tolerance
    close(fit.bse, np.sqrt(np.diag(np.linalg.inv(-hessian))), tolerance)


def data_for(kind):
    data = trial(1, gamma=-0.4 if kind != "left" else 0.4)
    if kind == "left":
        data["z"] = (3.2 - data["z"]).round(10)
        data["y"] = trial(1, gamma=-0.4)["y"]
    return data


@pytest.mark.parametrize(("kind", "curve", "given", "tail"), CASES)
def test_curves_and_tails(kind, curve, given, tail):
    data, options = data_for(kind), {"curve": curve, "given": given, "tail": tail, "weights": "k"}
    spread = literal.distributions(data, kind, **options)
    formula = f"Surv(y, d) ~ {TERMS[kind]} + x"
    fit = ccox(formula, data, **options)
    assert fit.nobs == sum(item is not None for item in spread)
    agree(fit, literal.partial_likelihood(data, additive, spread, weights="k"))

    means = [item and (np.array([item[0] @ item[1]]), np.ones(1)) for item in spread]
    imputed = ccox(formula, data, estimator="conditional-mean", **options)
    agree(imputed, literal.partial_likelihood(data, additive, means, weights="k"))


def trained(transform, values, *args, **kwargs):
    state = {}
    transform(values, *args, _state=state, **kwargs)

    def columns(w):
        result = transform(w, *args, _state=state, **kwargs).__wrapped__
        return list(result.values()) if isinstance(result, dict) else list(result.T)

    return columns


DATA = trial(2, 90)
SPLINE, QUADRATIC = trained(basis_spline, DATA.z, df=4), trained(poly, DATA.z, 2)
FORMS = {
    "{w} * arm": lambda w, p: [w, p.arm, w * p.arm],
    "{w} * x": lambda w, p: [w, p.x, w * p.x],
    "{w}:site": lambda w, p: [w * (p.site == s) for s in "abc"],
    "np.log({w}) + x": lambda w, p: [np.log(w), p.x],
    "I({w} > 1) * arm": lambda w, p: [w > 1, p.arm, (w > 1) * p.arm],
    "C({w} > 1) + x": lambda w, p: [w > 1, p.x],
    "{w} + I({w}^2) + {w}:x": lambda w, p: [w, w**2, w * p.x],
    "poly({w}, 2) * arm": lambda w, p: [*QUADRATIC(w), p.arm, *(b * p.arm for b in QUADRATIC(w))],
    "bs({w}, df=4)": lambda w, p: SPLINE(w),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("curve", "given", "tail"), [("kaplan-meier", None, "drop"), ("cox", "x", "largest")]
)
def test_forms_of_term(form, curve, given, tail):
    options = {"curve": curve, "given": given, "tail": tail}
    fit = ccox("Surv(y, d) ~ " + form.format(w=TERMS["right"]), DATA, **options)
    agree(
        fit, literal.partial_likelihood(DATA, FORMS[form], literal.distributions(DATA, **options))
    )


def test_interaction_with_an_exponential_tail():
    data = data_for("right")
    fit = ccox("Surv(y, d) ~ I(cens(z, seen) / 2) * arm", data, tail="exponential")
    spread = literal.distributions(data, tail="exponential")
    agree(fit, literal.partial_likelihood(data, lambda w, p: [w / 2, p.arm, w / 2 * p.arm], spread))


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("ties", ["breslow", "efron"])
@pytest.mark.parametrize("strata", [None, "site"])
@pytest.mark.parametrize("start", [None, "entry"])
def test_ties_strata_weights_and_late_entry(seed, ties, strata, start):
    data = trial(seed, step=0.4).assign(
        entry=lambda t: (t.y - 0.4 * t.k).clip(0).round(10), who=range(60)
    )
    outcome = "Surv(entry, y, d)" if start else "Surv(y, d)"
    formula = f"{outcome} ~ cens(z, seen) + x" + " + strata(site)" * bool(strata)
    fit = ccox(formula, data, ties=ties, weights="k", id="who")
    spread = literal.distributions(data, weights="k")
    loglik = literal.partial_likelihood(data, additive, spread, ties, strata, "k", start)
    agree(fit, loglik)

    elsewhere = np.array([1.3, -0.8])
    gradient, hessian = derivatives(loglik, elsewhere)
    close(fit.model.score(elsewhere), gradient)
    close(fit.model.hessian(elsewhere), hessian, 1e-6)
    close(fit.model.score_obs(elsewhere).sum(axis=0), gradient)
