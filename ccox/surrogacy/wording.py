"""What the numbers of a surrogacy report mean, in plain sentences."""

from collections.abc import Mapping

import pandas as pd

from ccox.errors import listing
from ccox.multistate.wording import ratio_words
from ccox.report.document import percent
from ccox.report.journal import p_words
from ccox.results import CensoredCoxResults
from ccox.surrogacy.criteria import CRITERIA


def conclusion(criteria: pd.DataFrame, alpha: float, margin: float | None, converged: bool) -> str:
    met = criteria.loc[list(CRITERIA), "met"].tolist()
    failed = [number for number, holds in enumerate(met, 1) if not holds]
    if not converged:
        return "A model did not converge, so the criteria cannot be judged. See the notes."
    failing = ("criterion {} fails" if len(failed) == 1 else "criteria {} fail").format(
        listing(failed)
    )
    sentences = [
        f"Prentice's criteria are not all met in these data: {failing} at the "
        f"{percent(alpha)} level."
        if failed
        else f"All four of Prentice's criteria are met in these data at the {percent(alpha)} "
        "level.",
        f"The combined check (3 and 4 together) is {'met' if met[2] and met[3] else 'not met'}.",
    ]
    if margin is None and met[3]:
        sentences.append(
            "A non-significant effect is not proof of none: criterion 4 is easiest to meet in a "
            "small trial. Set a margin to test for equivalence."
        )
    elif margin is None:
        p = p_words(criteria.loc["treatment_given_surrogate", "pvalue"])
        sentences.append(f"An effect of treatment remains after adjusting for the surrogate ({p}).")
    else:
        sentences.append(
            f"Criterion 4 is an equivalence test: its {percent(1 - 2 * alpha)} interval is "
            f"{'' if met[3] else 'not '}within {1 / margin:.3g} to {margin:.3g}."
        )
    return " ".join(sentences)


def explained_reading(effects: pd.DataFrame) -> str:
    sentences = []
    for contrast, row in effects.iterrows():
        lead = f"For {contrast}, the" if len(effects) > 1 else "The"
        if row["weak"]:
            sentences.append(
                f"{lead} unadjusted treatment effect is too weak to tell from zero, which makes "
                "the proportion explained meaningless: it divides by noise."
            )
        elif f"{row['before']:.2f}" == f"{row['after']:.2f}":
            sentences.append(f"{lead} treatment coefficient hardly changes on adjusting.")
        elif row["pte"] > 1:
            sentences.append(
                f"{lead} proportion explained is above 1 because adjusting reverses the treatment "
                f"coefficient, from {row['before']:+.2f} to {row['after']:+.2f}. It does not mean "
                "that more than all is explained, or that treatment harms: patients who reach the "
                "same surrogate value in different arms are no longer a randomised comparison."
            )
        elif row["pte"] < 0:
            sentences.append(
                f"{lead} proportion explained is below 0 because adjusting makes the treatment "
                f"coefficient larger, from {row['before']:+.2f} to {row['after']:+.2f}. Adjusting "
                "for any strong predictor can do that to a hazard ratio."
            )
        else:
            sentences.append(
                f"{lead} treatment coefficient shrinks by {row['pte']:.0%} on adjusting for the "
                "surrogate."
            )
    return " ".join(sentences)


def progression_reading(fits: Mapping[str, CensoredCoxResults], alpha: float, bounded: bool) -> str:
    sentences = [
        "The surrogate cannot exceed the outcome time, so criterion 3 can be met by construction."
    ] * bounded
    if "time_dependent" in fits and fits["time_dependent"].converged:
        row = fits["time_dependent"].summary_frame(alpha).iloc[0]
        finding = (
            "is associated with the outcome"
            if row["pvalue"] < alpha
            else "shows no clear association with the outcome"
        )
        sentences.append(
            f"In the time-dependent model, which does not look ahead, progression {finding}: "
            f"{ratio_words(row, alpha)}."
        )
    return " ".join(sentences)


LIMITS = (
    "These are associations, and say nothing of cause. One trial cannot validate a surrogate: that "
    "takes many trials, in which effects on the surrogate predict effects on the outcome."
)
