"""The joint estimator's line in the table, and that of "auto", which chooses its options."""

from ccox.estimators.base import Estimator
from ccox.estimators.joint.cautions import refuse_options
from ccox.estimators.joint.problem import Joint

_ACCOUNT = (
    "The coefficients, the baseline hazard and the covariate's distribution were estimated "
    "together, and the standard errors allow for all three."
)
JOINT = Estimator(
    "joint (full likelihood)",
    _ACCOUNT,
    Joint,
    tails=("largest", "free", "curve"),
    refuse=refuse_options,
    takes_several=True,
)
AUTO = Estimator(
    "auto (full likelihood, free tail)",
    _ACCOUNT,
    Joint,
    tails=("free",),
    refuse=refuse_options,
    takes_several=True,
)
