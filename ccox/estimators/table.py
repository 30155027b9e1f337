"""The table of estimators, and the one place where model options are checked."""

from dataclasses import replace
from typing import Any

from ccox.core.arrays import Array
from ccox.core.design import Design
from ccox.core.options import Options
from ccox.covariate.table import CURVES, TAILS
from ccox.errors import CcoxError, check_choice, check_count, listing
from ccox.estimators.base import Estimator, Problem
from ccox.estimators.complete_case import COMPLETE_CASE
from ccox.estimators.conditional_mean import CONDITIONAL_MEAN
from ccox.estimators.joint.problem import JOINT
from ccox.estimators.partial_problem import Substituted
from ccox.estimators.substitution import MEAN, MEDIAN, NAIVE
from ccox.estimators.weighted import WEIGHTED
from ccox.likelihood.newton import Solution

ESTIMATORS: dict[str, Estimator] = {
    "weighted": WEIGHTED,
    "joint": JOINT,
    "conditional-mean": CONDITIONAL_MEAN,
    "complete-case": COMPLETE_CASE,
    "mean": MEAN,
    "median": MEDIAN,
    "naive": NAIVE,
}
CURVE_OPTIONS = ("curve", "given", "tail")


def prepare(design: Design, options: Options) -> Problem:
    """Make a design ready to fit."""
    if design.predictors.bounds is None:
        return Substituted(design, options)
    return ESTIMATORS[options.estimator].prepare(design, options)


def solve_or_raise(problem: Problem, guess: Array | None = None) -> Solution:
    """A fit within a larger analysis, where trouble is a failure. A replicate has a `guess`."""
    solution = problem.solve() if guess is None else problem.solve_near(guess)
    if solution.trouble:
        raise CcoxError(solution.trouble)
    return solution


def takes_option(estimator: str, option: str) -> bool:
    """Whether an option shared among several estimators means anything to this one."""
    if option == "max_support":
        return estimator == "joint"
    return option not in CURVE_OPTIONS or bool(ESTIMATORS[estimator].tails)


def check_options(censoring: str | None, **chosen: Any) -> Options:
    """Refuse options that do not go together, and fill in the defaults.

    `censoring` is the type of the formula's cens() term, or None if it has none.
    """
    options = Options(**chosen)
    check_choice("estimator", options.estimator, ESTIMATORS)
    check_choice("ties", options.ties, ("breslow", "efron"))
    for name, choices in (("curve", CURVES), ("tail", TAILS)):
        if chosen.get(name) is not None:
            check_choice(name, chosen[name], choices)
    if options.given is not None and not isinstance(options.given, str):
        raise CcoxError('given must be the right-hand side of a formula, such as "trt".')
    if options.max_support is not None:
        check_count("max_support", options.max_support, 4)

    changed = [name for name, value in vars(options).items() if value != getattr(Options, name)]
    for name in changed:
        if name != "ties" and censoring is None:
            raise CcoxError(
                f"{name}={chosen[name]!r} is about a censored covariate, but the formula has no "
                f"cens() term. Remove {name}, or mark the covariate, as in cens(pfs, pfs_event)."
            )
        if not takes_option(options.estimator, name):
            users = [f'"{other}"' for other in ESTIMATORS if takes_option(other, name)]
            raise CcoxError(
                f'estimator="{options.estimator}" makes no use of {name}. Remove {name}; it '
                f"applies to {listing(users)}."
            )
    estimator = ESTIMATORS[options.estimator]
    if censoring is not None and estimator.tails:
        options = _with_curve(options, estimator, censoring)
    if estimator.refuse is not None:
        estimator.refuse(options)
    return options


def _with_curve(options: Options, estimator: Estimator, censoring: str) -> Options:
    curve = options.curve or ("turnbull" if censoring == "interval" else "kaplan-meier")
    tail = options.tail or estimator.tails[0]
    if censoring == "interval" and not CURVES[curve].takes_intervals:
        able = [f'"{name}"' for name, method in CURVES.items() if method.takes_intervals]
        raise CcoxError(
            f'curve="{curve}" cannot be estimated from intervals. The curves that can are '
            f"{listing(able)}."
        )
    if curve == "cox" and options.given is None:
        raise CcoxError('curve="cox" needs regressors. Name them, as in given="trt + age".')
    if tail not in estimator.tails:
        raise CcoxError(
            f'estimator="{options.estimator}" cannot use tail="{tail}": it takes only '
            f"{listing(map(repr, estimator.tails))}. Remove tail."
        )
    return replace(options, curve=curve, tail=tail)
