"""The one interface to a censored covariate's distribution: points, masses and their derivatives.

Censored rows come in blocks that fit in the processor's cache. Within a block every array has
a row for each of K points and a column for each of r patients, so that a sum over a patient's
points adds whole rows. A point is a vector if there are several covariates.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ccox.core.arrays import Array
from ccox.core.design import Predictors

#: The most (point, patient) pairs in a block.
BLOCK_ENTRIES = 24_000


class End(NamedTuple):
    """A part of one covariate's range that is seen in nobody: all that lies past `value`."""

    covariate: int
    above: bool
    value: float


@dataclass(frozen=True)
class Nodes:
    """The points that some censored rows could be at. They stay put during a fit.

    Attributes
    ----------
    rows : (r,)
    log_share : (K, r) the part of a point's log mass that no parameter moves; −inf if closed
    basis : (b, K, r) the formula's functions of the covariate
    in_end : (e, K, r) whether the point lies in each of the distribution's `ends`
    regressors : (k, r)
    points : where the points are, in the distribution's own terms
    """

    rows: Array
    log_share: Array
    basis: Array
    in_end: Array
    regressors: Array
    points: slice | Array

    def take(self, columns: Array) -> "Nodes":
        parts = vars(self).values()
        return Nodes(*(x if isinstance(x, slice) else x[..., columns] for x in parts))  # type: ignore[arg-type]


class Derivatives(NamedTuple):
    """A log-likelihood and its score. The observed information is `complete` less `missing`."""

    loglik: float
    score: Array
    complete: Array
    missing: Array


class Masses(ABC):
    """A block's masses at one value of the distribution's parameters.

    Attributes
    ----------
    places : (d,) the parameters that these masses depend on
    """

    places: Array

    @abstractmethod
    def log_mass(self) -> Array:
        """(K, r) the log chance, or density, of each point."""

    @abstractmethod
    def scores(self, weights: Array) -> Array:
        """(f, d, r) each row's sum of weights (f, K, r) times the gradient of `log_mass`."""

    @abstractmethod
    def information(self, weights: Array, case: Array) -> tuple[Array, Array]:
        """(d, d) twice: the complete and missing information under the posterior `weights`."""


class Distribution(ABC):
    """A model of the covariate for the rows of one design.

    Attributes
    ----------
    start : (d,) its parameters, as estimated without the outcome
    blocks : the design's censored rows
    ends : the unseen ends of the range
    usual : (b, m) the basis at some values across the recorded range
    """

    start: Array
    blocks: list[Nodes]
    ends: list[End]
    usual: Array

    @abstractmethod
    def nodes(self, new: Predictors) -> list[Nodes]:
        """Blocks for those of some new rows that are censored, and that it can place."""

    @abstractmethod
    def masses(self, params: Array, nodes: Nodes) -> Masses: ...

    @abstractmethod
    def known_loglik(self, params: Array) -> float:
        """The part of the log-likelihood that `blocks` leave out: mostly the observed rows'."""

    @abstractmethod
    def known(self, params: Array) -> Derivatives:
        """`known_loglik` with its derivatives."""

    @abstractmethod
    def known_scores(self, params: Array, directions: Array) -> Array:
        """(m, n) the slope of each row's share of `known_loglik` along `directions` (d, m)."""

    @abstractmethod
    def unplaced(self, params: Array) -> float:
        """The mass beyond the observed values, averaged over the rows."""

    @abstractmethod
    def end_regressors(self, rows: Predictors, blocks: list[Nodes]) -> list[Array]:
        """For each end, the columns (k, n) with which a patient's place in it may vary."""

    def steer(self, params: Array, score: Array) -> tuple[Array, Array]:
        """Which parameters Newton's method may move, and what to add to their information."""
        return np.ones(len(params), dtype=bool), np.zeros(len(params))

    def move(self, params: Array, step: Array) -> Array:
        return params + step

    def revivals(self, params: Array, score: Array) -> Iterator[Array]:
        """Points to try when the climb seems over, in case a parameter is stuck at a boundary."""
        return iter(())

    def prior(self, params: Array, nodes: Nodes) -> Array:
        """(K, r) each point's chance, given the row's bounds."""
        return normalise(self.masses(params, nodes).log_mass())[0]

    def chances(self, blocks: list[Nodes], rows: int) -> Array:
        """(e, n) each row's chance of lying in each end, before its outcome is known."""
        result = np.zeros((len(self.ends), rows))
        for nodes in blocks if self.ends else ():
            result[:, nodes.rows] = row_sums(nodes.in_end, self.prior(self.start, nodes))
        return result


def normalise(log_weights: Array) -> tuple[Array, Array]:
    """Weights that sum to one for each patient, and the log of each patient's total."""
    peak = log_weights.max(axis=0)
    weights = log_weights - peak
    np.exp(weights, out=weights)
    total = weights.sum(axis=0)
    weights /= total
    return weights, peak + np.log(total)


def row_sums(features: Array, weights: Array) -> Array:
    """(f, r) each patient's sum of `features` (f, K, r) times `weights` (K, r)."""
    return np.einsum("fkr,kr->fr", features, weights)


def row_products(left: Array, right: Array) -> Array:
    """(f, g, r) each patient's sums of products of `left` (f, K, r) and `right` (g, K, r)."""
    if len(left) * len(right) <= 64:
        return np.einsum("fkr,gkr->fgr", left, right)
    first, second = (np.ascontiguousarray(x.transpose(2, 0, 1)) for x in (left, right))
    return (first @ second.transpose(0, 2, 1)).transpose(1, 2, 0)


def expand(products: Array, feature: Array, loadings: Array) -> Array:
    """(t, t) Σ over patients of the products (f, f, r) of terms, each a feature × its loading."""
    result = np.empty((len(feature), len(feature)))
    for f in np.unique(feature):
        own = feature == f
        result[own] = loadings[own] @ (loadings * products[f, feature]).T
    return result
