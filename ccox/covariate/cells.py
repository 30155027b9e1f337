"""A nonparametric distribution: a step curve's points, gathered into cells with free masses."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from ccox.core.arrays import Array, Ranges, gram, run_starts
from ccox.core.design import Design, Predictors, take
from ccox.covariate.curve import Curve, Reach
from ccox.covariate.distribution import BLOCK_ENTRIES, Derivatives, Distribution, Masses, Nodes
from ccox.covariate.ends import find_ends
from ccox.covariate.hazards import CellMasses, Passages
from ccox.covariate.shift import other_covariates, unit_weight
from ccox.errors import CcoxError

#: The support is kept whole up to this many points, and this many (row, point) pairs.
_EXACT_POINTS, _EXACT_ENTRIES = 1500, 100_000
#: Beyond that, the cells for each curve; down to 40 when there are more than four curves.
_CELLS = 100
#: From this many rows, half as many: the cost of standard errors grows as their square.
_MANY_ROWS = 50_000
_MOST_ENTRIES = 60_000_000
#: A jump this small stands for a mass of zero.
_LOG_FLOOR = np.log(1e-12)


class Cells(Distribution):
    """The curve supplies the support and the starting masses.

    With small data each point is a cell. With large data neighbours share one, keeping their
    starting proportions within it. The cuts take equal steps in the mean of the distribution
    function and the rescaled value, so no cell is either heavy or wide. They do not depend on
    the formula's terms, which keeps nested models comparable.

    With several `pieces`, a regression's coefficients change along the range. A ridge keeps them
    steady: its prior gives each change in log ρ a standard deviation of 1 across patients.

    Attributes
    ----------
    points, cells : how many there are of each
    """

    def __init__(
        self, design: Design, curve: Curve, tail: str, limit: int | None, pieces: int
    ) -> None:
        rows, bounds = design.predictors, design.bounds
        reach = curve.reach(bounds.widened(), rows.given, "largest")
        censored, observed = np.flatnonzero(~bounds.exact), np.flatnonzero(bounds.exact)
        self.curve = curve = _without_unused_tails(curve, reach.low[censored])
        self._design, self._tail = design, tail
        self._gather(limit, int((reach.high - reach.low)[censored].sum()))
        self._ends = find_ends(curve, design) if tail != "largest" else []
        self.ends = [found.end for found in self._ends]
        self.blocks = list(self._blocks(rows, censored, reach.take(censored)))

        cell = self._cell_of[reach.low]
        for nodes in self.blocks:
            assert isinstance(nodes.points, slice)
            cell[nodes.rows] = nodes.points.start
        case = np.ones(len(design)) if design.weights is None else design.weights
        regressors = self._regressors(rows)
        # If no row has a choice of cells, the regression has no bearing on the outcome's model.
        has_choice = len(regressors) and any(len(nodes.log_share) > 1 for nodes in self.blocks)
        pieces = min(pieces, self.cells - 1) if has_choice else 1
        self._piece = np.minimum(
            np.arange(self.cells) * pieces // max(1, self.cells - 1), pieces - 1
        )
        self.start = np.append(
            self.start, np.tile([] if curve.coef is None else curve.coef, pieces)
        )
        self._can_vanish = ~np.isin(np.arange(self.cells), cell[observed])
        self._passages = Passages(self._levels, self._piece, cell, bounds.exact, regressors, case)
        shares = self._moments[0, reach.low[observed]] / self._cell_mass[cell[observed]]
        self._observed_share = float(case[observed] @ np.log(shares))
        self._ridge = np.zeros((len(self.start), len(self.start)))
        ridge, changes = self._ridge[self.cells :, self.cells :], np.diff(np.eye(pieces), axis=0)
        if pieces > 1:
            spread = gram(regressors, case / case.sum()) * unit_weight(design.weights)
            ridge += np.kron(changes.T @ changes, spread) * len(regressors)
        if curve.penalty is not None:
            ridge += np.kron(np.eye(pieces), curve.penalty) / pieces

    def _gather(self, limit: int | None, entries: int) -> None:
        curve, design = self.curve, self._design
        mass = np.exp(curve.log_mass(slice(None)))
        self.points = int(np.count_nonzero(mass))
        if limit is None and (self.points > _EXACT_POINTS or entries > _EXACT_ENTRIES):
            most = _CELLS if len(design) < _MANY_ROWS else _CELLS // 2
            limit = max(40, min(most, 4 * _CELLS // len(curve.smallest)))
        new_cell = np.concatenate(
            [_cut(curve.values[a:b], mass[a:b], limit) for a, b in pairwise(curve.edges)]
        )
        self._cell_of = new_cell.cumsum() - 1  # a point without mass joins the cell before it
        self._edges = np.append(np.flatnonzero(new_cell), len(mass))
        jump = np.add.reduceat(curve.jump, self._edges[:-1])
        self.cells = len(jump)
        firsts = [*self._cell_of[curve.edges[:-1]], self.cells]
        self._levels = [slice(a, b) for a, b in pairwise(firsts)]
        jump[[level.stop - 1 for level in self._levels]] = np.inf
        self.start = np.log(jump)
        basis = design.columns.basis(design.bounds.sign * curve.values)
        self._origin = basis.mean(axis=1, keepdims=True)  # sums about it do not cancel
        self._moments = np.vstack([mass, mass * (basis - self._origin)])
        sums = np.add.reduceat(self._moments, self._edges[:-1], axis=1)
        self._cell_mass, self._cell_basis = sums[0], sums[1:] / sums[0] + self._origin
        self.usual = basis

    def _regressors(self, rows: Predictors) -> Array:
        if self.curve.centre is None or rows.given is None:
            return np.empty((0, len(rows)))
        return rows.given - self.curve.centre[:, None]

    def nodes(self, new: Predictors) -> list[Nodes]:
        assert new.bounds is not None
        censored = np.flatnonzero(~new.bounds.exact)
        given = take(new.given, censored)
        reach = self.curve.reach(new.bounds.take(censored), given, self._tail, new=True)
        return list(self._blocks(new, censored[reach.usable], reach.take(reach.usable)))

    def _part(self, reach: Reach, cell: Array) -> tuple[Array, Array]:
        """The log share of a cell that lies within each row's bounds, and the basis over it."""
        low = np.maximum(self._edges[cell], reach.low)
        high = np.minimum(self._edges[cell + 1], reach.high)
        if self.cells == self.points:
            return np.zeros(len(cell)), self._cell_basis[:, cell]
        sums = Ranges(low, high, len(self._cell_of)).sum(self._moments)
        return np.log(sums[0] / self._cell_mass[cell]), sums[1:] / sums[0] + self._origin

    def _blocks(self, rows: Predictors, censored: Array, reach: Reach) -> Iterator[Nodes]:
        if not len(censored):
            return
        assert rows.bounds is not None
        first, last = self._cell_of[reach.low], self._cell_of[reach.high - 1]
        if (entries := (last - first + 1).sum()) > _MOST_ENTRIES:
            raise CcoxError(
                f"The joint likelihood would weigh {entries:,} pairs of a censored row and "
                "a value, which is too many to hold. Set a smaller max_support, such as 30."
            )
        outer = [(cell, *self._part(reach, cell)) for cell in (first, last)]
        levels = self.curve.levels(take(rows.given, censored), len(censored))
        ends = np.empty((len(self._ends), len(censored)), dtype=np.intp)
        for k, end in enumerate(self._ends):
            point = end.point_of(rows.bounds.take(censored), levels)
            ends[k] = np.where(point < 0, -1, self._cell_of[point])
        regressors = self._regressors(rows)
        for part in _partition(first, last, levels):
            cells = slice(int(first[part].min()), int(last[part].max()) + 1)
            index, columns = np.arange(cells.start, cells.stop)[:, None], np.arange(len(part))
            log_share = np.where((index >= first[part]) & (index <= last[part]), 0, -np.inf)
            basis = self._cell_basis[:, cells, None].repeat(len(part), axis=2)
            for cell, share, mean in outer:
                log_share[cell[part] - cells.start, columns] = share[part]
                basis[:, cell[part] - cells.start, columns] = mean[:, part]
            own = censored[part]
            yield Nodes(
                own, log_share, basis, index == ends[:, None, part], regressors[:, own], cells
            )

    def masses(self, params: Array, nodes: Nodes) -> Masses:
        return CellMasses(params, self._piece, nodes)

    def _penalty(self, params: Array) -> tuple[float, Array]:
        finite = np.where(np.isfinite(params), params, 0)
        slope = self._ridge @ finite
        return float(finite @ slope) / 2, slope

    def known_loglik(self, params: Array) -> float:
        return self._passages.loglik(params) + self._observed_share - self._penalty(params)[0]

    def known(self, params: Array) -> Derivatives:
        at = self._passages.derivatives(params)
        score = at.score - self._penalty(params)[1]
        return at._replace(score=score, complete=at.complete + self._ridge)

    def known_scores(self, params: Array, directions: Array) -> Array:
        return self._passages.scores(params, directions)

    def steer(self, params: Array, score: Array) -> tuple[Array, Array]:
        """A cell with no observed value moves in its jump's root, so as to reach zero, or leave it.

        The likelihood is convex in the root of a tiny mass that wants to grow. That curvature
        is reversed, which changes nothing at the maximum, where the score is zero.
        """
        active, extra = np.isfinite(params), np.zeros(len(params))
        pull = score[: self.cells]
        active[: self.cells] &= (params[: self.cells] > _LOG_FLOOR) | (pull > 0)
        extra[: self.cells] = np.where(pull > 0, 1.5, 0.5) * pull * self._can_vanish
        return active, extra

    def move(self, params: Array, step: Array) -> Array:
        result = params + step
        change = 2 * np.log(np.maximum(1 + step[: self.cells] / 2, 0.01))
        change = np.where(self._can_vanish, change, step[: self.cells].clip(-2, 2))
        result[: self.cells] = np.maximum(params[: self.cells] + change, _LOG_FLOOR)
        return result

    def revivals(self, params: Array, score: Array) -> Iterator[Array]:
        """A mass may want to grow, yet be so near zero that no step shows a gain.

        Its own jump is then tiny; or, if it is a last cell's, the jump before it is huge.
        """
        jump, pull = np.exp(params[: self.cells]), score[: self.cells]
        growing, closing = (jump < 1e-6) & (pull > 0), np.isfinite(jump) & (jump > 12)
        for size in 10.0 ** -np.arange(3, 7) if growing.any() or closing.any() else ():
            for jumps in (jump + size * growing, np.where(closing, -np.log(size), jump)):
                if (jumps != jump).any():
                    yield np.append(np.log(jumps), params[self.cells :])

    def unplaced(self, params: Array) -> float:
        curve, design = self.curve, self._design
        tails = curve.edges[curve.levels(design.predictors.given, len(design)) + 1] - 1
        case = np.ones(len(design)) if design.weights is None else design.weights
        rows = (
            self._cell_of[tails],
            np.zeros(len(design), dtype=bool),
            self._regressors(design.predictors),
            case,
        )
        return Passages(self._levels, self._piece, *rows).mean_chance(
            params, np.isfinite(curve.before[tails])
        )

    def end_regressors(self, rows: Predictors, blocks: list[Nodes]) -> list[Array]:
        return [other_covariates(rows, len(self._levels))] * len(self.ends)


def _without_unused_tails(curve: Curve, firsts: Array) -> Curve:
    """Take the mass off a tail that no row needs: its estimate is zero."""
    unused = np.setdiff1d(curve.edges[1:] - 1, firsts)
    before, jump = curve.before.copy(), curve.jump.copy()
    before[unused], jump[unused - 1] = np.inf, np.inf
    return replace(curve, before=before, jump=jump)


def _cut(values: Array, mass: Array, limit: int | None) -> Array:
    """True where a cell begins. The last point with mass has a cell to itself."""
    last = np.flatnonzero(mass)[-1]
    if limit is None or last < limit:
        return mass > 0
    width = (values[last] - values[0]) or 1.0
    position = (mass.cumsum() - mass + (values - values[0]) / width) / 2
    new_cell = run_starts(np.floor(position * (limit - 1) * (1 - 1e-9)))
    new_cell[last], new_cell[last + 1 :] = True, False
    return new_cell


def _partition(first: Array, last: Array, levels: Array) -> Iterator[Array]:
    """Blocks of rows that share a level, and whose cells overlap as much as may be."""
    order = np.lexsort((last, first))
    first, last, levels, start = first[order], last[order], levels[order], 0
    while start < len(order):
        ahead = slice(start, min(start + BLOCK_ENTRIES, levels.searchsorted(levels[start] + 1)))
        widths = np.maximum.accumulate(last[ahead]) - first[start] + 1
        size = max(1, int((widths * np.arange(1, len(widths) + 1) <= BLOCK_ENTRIES).sum()))
        yield np.sort(order[start : start + size])
        start += size
