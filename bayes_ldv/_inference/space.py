"""The coordinates z in which optimisers and the sampler move: unconstrained, and scaled alike whatever the units."""

import numpy as np

from bayes_ldv._errors import SpecificationError, listing
from bayes_ldv._families.correlations import CorrelationMatrix
from bayes_ldv._inference.priors.joint import FLAT, Prior
from bayes_ldv._numerics.compiler import Array, Indices, Mask
from bayes_ldv._numerics.target.transform import CORRELATION, ORDERED, SCALAR, Transform

# Optimisers stop a correlation 1e-6 short of 1, and a positive parameter 1e-8 of its unit short of 0.
_TANH_LIMIT = 7.25
_LOG_LIMITS = (-18.0, 25.0)


def _refuse_endless(prior: Prior) -> None:
    parameters = prior.parameters
    if len(endless := np.flatnonzero(np.isfinite(parameters.reach) & (prior.source == FLAT))):
        raise SpecificationError(
            f"The likelihood does not vanish as {listing(parameters.labels[k] for k in endless)} grows without limit, "
            "so under a flat prior there is no posterior to sample. Use its default prior, or your own."
        )


class Space:
    """z = 0 is at `anchor` for unbounded parameters, and at a neutral value for bounded ones.

    `fixed` has a value for each parameter that is fixed, and NaN elsewhere. Unless `for_sampling`, two things
    differ. Correlations that no row informs stay at a partial correlation of 0, since nothing would move them. And
    cutpoints are unbounded: the likelihood keeps them in order, and under separation they run off in a straight line.
    """

    def __init__(self, prior: Prior, anchor: Array, fixed: Array, *, for_sampling: bool) -> None:
        self.prior, self.parameters = prior, prior.parameters
        parameters = self.parameters
        if for_sampling:
            _refuse_endless(prior)
        self.is_fixed: Mask = ~np.isnan(fixed)
        self.is_natural = prior.is_natural or bool((self.is_fixed & (fixed != 0) & parameters.is_rescaled).any())
        is_cutpoint = parameters.kinds == "ordered"
        needs_order = for_sampling or np.isfinite([prior.lower[is_cutpoint], prior.upper[is_cutpoint]]).any()
        self.transform = self._transform(fixed, parameters.ordered if needs_order else [])
        self.is_free = ~self.is_fixed
        self.is_free[parameters.hidden] &= for_sampling
        self.ends = np.zeros(len(fixed), dtype=int)
        self.ends[self.transform.positions] = self.transform.ends
        self._fixed = fixed

        start = self._unconstrain(anchor)
        neutral = np.where(self.ends == 1, np.log(parameters.natural_units), 0.0)
        self.origin = np.where(self.ends > 0, neutral, start)
        self.axes = np.eye(len(fixed))
        if (linear := self.is_free & (self.ends == 0)).any():
            point, slopes = self._with_slopes(start)
            effect = parameters.basis @ self._centring(point) @ slopes[:, linear]
            root = np.linalg.qr(effect / parameters.units[:, None], mode="r")
            self.axes[np.ix_(linear, linear)] = np.linalg.solve(root, np.eye(len(root)))
        self.axes = np.ascontiguousarray(self.axes[:, self.is_free])
        ends = self.ends[self.is_free]
        self.lower = np.select([ends == 2, ends == 1], [-_TANH_LIMIT, _LOG_LIMITS[0]], -np.inf)
        self.upper = np.select([ends == 2, ends == 1], [_TANH_LIMIT, _LOG_LIMITS[1]], np.inf)
        for position in np.flatnonzero(self.is_free & np.isfinite(parameters.reach)).tolist():
            self._stop_at_reach(position)

    def _stop_at_reach(self, position: int) -> None:
        """A range that the user's prior closes at both ends needs no other limit."""
        k, reach = self.coordinate(position), self.parameters.reach[position]
        places = self.places(position, np.array([-reach, reach]))
        if self.ends[position] == 0:
            self.lower[k], self.upper[k] = places
        elif self.ends[position] == 1 and len(places):
            self.upper[k] = places[-1]

    def _transform(self, fixed: Array, ordered: list[Indices]) -> Transform:
        parameters, prior = self.parameters, self.prior
        lower, upper = np.where(self.is_fixed, fixed, prior.lower), np.where(self.is_fixed, fixed, prior.upper)
        is_scalar = ~np.isin(parameters.kinds, ("ordered", "correlation"))
        scalars = np.flatnonzero(np.isfinite([prior.lower, prior.upper]).any(axis=0) & is_scalar)
        steps = [(SCALAR, k, 0, 0, number) for number, k in enumerate(scalars.tolist())]
        for cutpoints in ordered:
            upper[cutpoints[::-1]] = np.minimum.accumulate(upper[cutpoints[::-1]])
            steps += [(ORDERED, k, 0, 0, len(steps)) for k in cutpoints.tolist()]
        for matrix in parameters.matrices:
            # A correlation in the factor's first column can take any value, so restricted ones go there if they can.
            restricted = [earlier for k, (_, earlier) in matrix.pairs.items() if (lower[k], upper[k]) != (-1, 1)]
            has_hidden = not matrix.pairs.keys().isdisjoint(parameters.hidden)
            cells = matrix.cholesky_cells(sorted(matrix.order, key=lambda each: each not in restricted or has_hidden))
            steps += [(CORRELATION, k, row, column, len(steps)) for k, (row, column) in cells.items()]
        kinds, positions, rows, columns, firsts = np.array(steps, dtype=np.int64).reshape(-1, 5).T.copy()
        lower, upper = lower[positions], upper[positions]
        return Transform(
            kinds=kinds, positions=positions, rows=rows, columns=columns, firsts=firsts, lower=lower, upper=upper
        )

    def _unconstrain(self, theta: Array) -> Array:
        point = self._with_fixed(theta if self.is_natural else self.parameters.centred(theta))
        for adjust in (np.copy, self._roomiest):
            with np.errstate(invalid="ignore"):
                free = self.transform.invert(adjust(point), self.parameters.natural_units)
            free[self.prior.is_correlation & ~self.is_free] = 0.0
            if np.isfinite(self.transform(free)[0]).all():
                return free
        raise SpecificationError(
            "No valid set of parameters has the values that fix= or the priors demand. Loosen them."
        )

    def _with_fixed(self, point: Array) -> Array:
        """Put the fixed values in. Free cutpoints move along with fixed ones, so that they stay in order."""
        moved = point.copy()
        for cutpoints in self.parameters.ordered:
            if len(pinned := cutpoints[self.is_fixed[cutpoints]]):
                moved[cutpoints] += np.interp(point[cutpoints], point[pinned], (self._fixed - point)[pinned])
        return np.where(self.is_fixed, self._fixed, moved)

    def _roomiest(self, point: Array) -> Array:
        """Fixed correlations may rule out the others' values. Move those as far from a singular matrix as they go."""
        from scipy.optimize import minimize

        point = point.copy()

        def nearness(values: Array, matrix: CorrelationMatrix, movable: list[int]) -> float:
            point[movable] = values
            return -matrix.smallest_eigenvalue(point)

        for matrix in self.parameters.matrices:
            if movable := [k for k in matrix.pairs if not self.is_fixed[k]]:
                bounds = np.column_stack([self.prior.lower, self.prior.upper])[movable]
                point[movable] = minimize(nearness, bounds.mean(axis=1), (matrix, movable), bounds=bounds).x
        return point

    def _with_slopes(self, free: Array) -> tuple[Array, Array]:
        slopes, positions = np.eye(len(free)), self.transform.positions
        point, slopes[positions[:, None], positions] = self.transform(free)
        return point, slopes

    def _centring(self, point: Array) -> Array:
        return self.parameters.centring_jacobian(point) if self.is_natural else np.eye(len(point))

    def z_of(self, theta: Array) -> Array:
        offset = (self._unconstrain(theta) - self.origin)[self.is_free]
        return np.linalg.solve(self.axes[self.is_free], offset) if len(offset) else offset

    def from_no_effects(self, z: Array) -> Array:
        """z as measured from the unbounded parameters' default prior means, where no regressor has an effect."""
        means = np.concatenate([block.mean for block in self.parameters.blocks.values()])
        offset = np.where(self.ends == 0, self.origin - means, 0.0)[self.is_free]
        return z + np.linalg.solve(self.axes[self.is_free], offset)

    def coordinate(self, position: int) -> int:
        return int(self.is_free[:position].sum())

    def places(self, position: int, values: Array) -> Array:
        """A free, bounded parameter's own coordinate at those of these values that its prior allows, sorted."""
        lower, upper = self.prior.lower[position], self.prior.upper[position]
        free = values[(values > lower) & (values < upper)]
        if self.ends[position] == 2:
            free = np.arctanh((2 * free - lower - upper) / (upper - lower))
        elif self.ends[position] == 1:
            free = np.log(np.minimum(free - lower, upper - free))
        return np.sort((free - self.origin[position]) / self.axes[position, self.coordinate(position)])

    def theta(self, z: Array) -> Array:
        """Natural parameters, for one z or for each row of many."""
        free = self.origin + z @ self.axes.T
        point = self.transform(free)[0] if z.ndim == 1 else self.transform.of_draws(free)
        return point if self.is_natural else self.parameters.centred(point, -1)

    def for_kernels(self, z: Array) -> Array:
        """The parameters in the kernels' basis, for one z or for each row of many."""
        rows = [self.parameters.for_kernels(theta) for theta in np.atleast_2d(self.theta(z))]
        return np.reshape(rows, (*z.shape[:-1], len(self.parameters)))

    def jacobians(self, z: Array) -> tuple[Array, Array, Array]:
        """The derivatives in z of the parameters as the prior sees them, as the kernels do, and as reported."""
        point, by_free = self._with_slopes(self.origin + self.axes @ z)
        slopes = by_free @ self.axes
        if not self.parameters.gain.any():
            return slopes, self.parameters.basis @ slopes, slopes
        natural = slopes if self.is_natural else self.parameters.centring_jacobian(point, -1) @ slopes
        return slopes, self.parameters.basis @ self._centring(point) @ slopes, natural
