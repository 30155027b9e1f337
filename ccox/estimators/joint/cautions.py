"""What the joint likelihood refuses, and what its summary must admit."""

from ccox.core.design import Design
from ccox.core.options import Options
from ccox.covariate.cells import Cells
from ccox.covariate.parametric import Parametric
from ccox.covariate.table import CURVES
from ccox.errors import CcoxError

#: An integration error above this many standard errors is worth a remedy.
_NOTABLE = 0.1


def refuse_options(options: Options) -> None:
    if options.ties != "breslow":
        raise CcoxError(
            f'estimator="{options.typed}" cannot use ties="efron": Efron\'s method corrects a '
            "partial likelihood, and the full likelihood reduces to Breslow's. Use "
            'ties="breslow".'
        )
    if options.curve is None or CURVES[options.curve].is_parametric(options.tail):
        return
    if CURVES[options.curve].family is not None:
        raise CcoxError(
            f'estimator="{options.typed}" cannot use curve="{options.curve}" with '
            f'tail="{options.tail}": the curve goes on past the observed values. Use tail="curve" '
            'or "free".'
        )
    if not CURVES[options.curve].in_joint:
        raise CcoxError(
            f'estimator="{options.typed}" cannot use curve="{options.curve}": it estimates the '
            'covariate\'s masses freely. Leave curve out, or use curve="cox" with given.'
        )


def refuse_design(design: Design, options: Options) -> None:
    if len(design.one_row_per_subject()) < len(design):
        remedy = "complete-case" if design.bounds.kind == "several" else 'weighted" with tail="free'
        raise CcoxError(
            f'estimator="{options.typed}" needs one row for each subject: its likelihood weighs a '
            "censored value by the whole survival history. Use Surv(time, event) or "
            f'Surv(entry, exit, event) with one row each, or estimator="{remedy}".'
        )


def notes(
    design: Design, options: Options, distribution: Cells | Parametric, error: float
) -> list[str]:
    term, found = design.columns.covariate, []
    if options.auto:
        found.append(
            "The log-likelihood, AIC and BIC include the covariate's model, which changes with the "
            "formula. To compare models use drop1() or anova(), not those figures."
        )
    if design.bounds.exact.all():
        return found
    if options.given is None and not options.auto:
        found.append(
            f"{term} {'are' if design.bounds.kind == 'several' else 'is'} assumed to have one "
            "distribution for everyone, whatever their other covariates and stratum. If it depends "
            "on some, such as treatment, name them in `given`: their coefficients are biased "
            "otherwise."
        )
    if design.start is not None and not options.auto:
        found.append(
            f"The distribution of {term} is that of patients as they enter. If it changes with the "
            "time of entry, as it does when that is an age, put the entry column in `given`."
        )
    if isinstance(distribution, Parametric):
        if error > _NOTABLE:
            move = f"{error:.2f} standard errors" if error < 10 else "a long way"
            found.append(
                f"Integrating with twice the points moves a coefficient by {move}. "
                f"Raise max_support, to {4 * distribution.rule.points}, say."
            )
        return found
    if distribution.cells < distribution.points and not options.auto:
        found.append(
            f"The covariate's {distribution.points:,} values were gathered into "
            f"{distribution.cells:,} cells. Raise max_support to check that it does not matter."
        )
    if distribution.curve.penalty is not None:
        found.append(
            f"The Cox model of {term} on `given` has no finite estimate, as when it is never "
            "observed in some group, so its coefficients were shrunk slightly toward zero."
        )
    return found
