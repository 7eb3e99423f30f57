"""The marginal likelihood of groups that share a vector of correlated normal effects, over any kernels.

A family builds its segments as if there were no effects, and says for each effect which indices it shifts, and by what
loading. `Effect.loading` is asked about every index of every segment, with the rows that the index reads:

    # A random intercept and slope in one equation.
    Effect(sd, lambda index, rows: 1.0 if index.columns is equation else None)
    Effect(sd, lambda index, rows: x[rows] if index.columns is equation else None)

    # A random coefficient of a choice model, where each utility reads its own alternative's rows of the long data.
    Effect(sd, lambda index, rows: price[rows])

    # A lognormal one, exp(mean + u). Leave price out of the utilities' columns: the effect is its whole coefficient.
    Effect(sd, lambda index, rows: price[rows], log_mean=position)

    PanelLikelihood(segments, len(parameters), groups, effects, correlations=matrix.pairs)

`groups` numbers the group of each of the rows that `Segment.rows` counts, with no gaps. `correlations` maps a position
to two effects' numbers, and other pairs are independent. These parameters must be their own in the kernels' basis: do
not rotate a `log_mean` with other coefficients. Declare the sds with `may_be_zero`, so that 0 is a boundary.

Up to three effects get adaptive quadrature, and more get quasi-random points. The estimators climb the ladder of
`finer()` rules until it no longer matters. `effects()` gives each group's own effects, or lognormal coefficients.
"""

import copy
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy.special import logsumexp, softmax

from bayes_ldv._numerics.compiler import Array, Indices
from bayes_ldv._numerics.likelihood import Likelihood
from bayes_ldv._numerics.panel.batches import Layout
from bayes_ldv._numerics.panel.effects import Covariance, Effect
from bayes_ldv._numerics.panel.integral import PanelIntegral
from bayes_ldv._numerics.panel.rules import QUASI_RANDOM, SPAN, Rule, nodes_and_weights, rotations
from bayes_ldv._numerics.panel.tailoring import OwnRules, Posteriors, bend_of
from bayes_ldv._numerics.tiles import Segment

_ROUGH_NODES, _COSTLY_NODES, _MANY_NODES = 3, 50, 300
# Forward differences of the gradient, at this relative step, are good to about six digits.
_FORWARD_STEP = 3e-7


class PanelLikelihood(Likelihood):
    """Its units are groups. It `is_normal` if every row is the normal density of a value that the effects shift."""

    compiled: PanelIntegral
    # The count of a coarser rule that is accurate enough for the information.
    _curving: int | None = None

    def __init__(
        self,
        segments: Sequence[Segment],
        n_parameters: int,
        groups: Indices,
        effects: Sequence[Effect],
        *,
        correlations: Mapping[int, tuple[int, int]] | None = None,
        constants: Array | None = None,
        weights: Array | None = None,
        is_normal: bool = False,
    ) -> None:
        layout, segments, d = Layout(groups), [segment for segment in segments if len(segment.rows)], len(effects)
        size = layout.n_groups
        super().__init__(
            segments, n_parameters, size, weights, units=layout.ranks, batches=layout.batch_of_row, constants=constants
        )
        shifted = [layout.shifted(*pair, effects) for pair in zip(segments, self.segments, strict=True)]
        self.segments, self.rule = [*shifted], Rule(d, 0) if is_normal else Rule.coarsest(d)
        self.compiled = PanelIntegral(
            **vars(replace(self.compiled, segments=shifted)),
            **_entries(self.rule),
            batches=layout.batches(shifted),
            covariance=Covariance.of(effects, correlations or {}),
            centres=np.zeros((d, size)),
            axes=np.repeat(np.eye(d)[:, :, None], size, axis=2),
            rotations=rotations(d, size) if self.rule.kind == QUASI_RANDOM else np.empty((0, 0, 0)),
        )

    @property
    def n_nodes(self) -> int:
        return self.rule.count

    @property
    def is_frozen(self) -> bool:
        """Whether the nodes stay where they were put, so that it is accurate only near there."""
        return not self.compiled.searches

    @property
    def is_costly(self) -> bool:
        return self.rule.dimension > 1 and len(self.compiled.nodes) >= _COSTLY_NODES

    @property
    def is_large_grid(self) -> bool:
        return self.rule.kind != QUASI_RANDOM and self.rule.dimension > 1 and len(self.compiled.nodes) >= _MANY_NODES

    def _varied(self, **changes: Any) -> Self:
        other = copy.copy(self)
        other.compiled = replace(self.compiled, **changes)
        return other

    def _differences_rows(self) -> bool:
        return False

    def information(self, parameters: Array, room: Array) -> Array:
        # From modes that are known, the search takes one step: that is quicker, and has no jump to difference across.
        # Quasi-random points follow the modes here too, since fixed ones can leave a standard error off by 8%.
        near = self
        if not self.is_frozen or self.rule.kind == QUASI_RANDOM:
            near = self.with_nodes(self._curving or self.n_nodes).centred(parameters)._varied(searches=True)
        if not self.is_costly:
            return Likelihood.information(near, parameters, room)
        here, steps = near(parameters)[1], (parameters + _FORWARD_STEP * room) - parameters
        columns = np.array([here - near(parameters + move)[1] for move in np.diag(steps)]) / steps[:, None]
        return (columns + columns.T) / 2

    def curved_as(self, version: "PanelLikelihood") -> Self:
        """The same likelihood, with the information of a version on another count of nodes."""
        other = copy.copy(self)
        other._curving = version.n_nodes
        return other

    def with_nodes(self, n_nodes: int) -> Self:
        """The closed form stays as it is."""
        rule = replace(self.rule, count=n_nodes) if self.rule.count else self.rule
        other = self._varied(**_entries(rule))
        other.rule, other._curving = rule, None
        return other

    def finer(self, rungs: int = 1) -> Self | None:
        rule = self.rule.finer(rungs)
        return self.with_nodes(rule.count) if rule else None

    def centred(self, parameters: Array) -> Self:
        """Quasi-random points then stay where they are, so that the gradient is exactly that of their sum."""
        centres, axes = np.empty_like(self.compiled.centres), np.empty_like(self.compiled.axes)
        search = _entries(replace(self.rule, count=0))
        self._varied(**search, searches=True, found_centres=centres, found_axes=axes)(parameters)
        return self._varied(centres=centres, axes=axes, searches=self.rule.kind != QUASI_RANDOM)

    def effects(self, parameters: Array) -> Array:
        """The means and the standard deviations, by effect and group, given the group's data and these parameters."""
        moments = np.empty((2, *self.compiled.centres.shape))
        self._varied(moments=moments, searches=True)(parameters)
        return moments

    def posterior(self, parameters: Array) -> tuple[Array, Array]:
        """By node: each group's v, where u = root @ v, and its probability given the group's data."""
        nodes, terms, _ = self._terms(parameters)
        return nodes, softmax(terms, axis=0)

    def tailored(self, parameters: Array, moves: Array, counts: Sequence[int]) -> Iterator[Self]:
        """For a sampler: the same sum and gradient near these parameters, from each count of nodes along each axis.

        The columns of `moves` are typical changes of the parameters. These versions have no scores and no effects.
        """
        points, inverse = [parameters, *(parameters + move for move in (*moves.T, *-moves.T))], np.linalg.pinv(moves)
        roots = np.array([self.compiled.covariance.root(point) for point in points])
        nodes, terms, _ = self._terms(parameters)
        here, total = Posteriors(nodes, softmax(terms, axis=0)), logsumexp(terms, axis=0)
        gradients, of_v = np.empty((len(points), len(parameters))), np.empty(0)

        def slope(at_ends: Array) -> Array:
            return np.ascontiguousarray(np.tensordot(inverse, np.subtract(*np.split(at_ends, 2)) / 2, axes=(0, 0)))

        def frames_at(k: int, count: int) -> Array:
            nodes, terms, gradients[k] = self._terms(points[k])
            return Posteriors(nodes, softmax(terms, axis=0)).frames(count)

        for count in counts:
            if self.rule.dimension == 1 or not of_v.size:
                of_v = np.array([frames_at(k, count) for k in range(len(points))])
            frames = min(of_v, np.einsum("kej,kjfg->kefg", roots, of_v), key=bend_of)
            nodes, log_shares = here.rules(count)
            own = OwnRules(
                nodes=nodes,
                log_weights=np.zeros(log_shares.shape),
                origin=parameters,
                frames=np.ascontiguousarray(frames[0]),
                slopes=slope(frames[1:]),
                in_u=frames is not of_v,
                tilt=np.empty(0),
                bend=np.empty((0, 0)),
            )
            with np.errstate(invalid="ignore"):
                log_weights = np.ascontiguousarray(total + log_shares - self._varied(own=own)._terms(parameters)[1])
                own = replace(own, log_weights=np.where(np.isfinite(log_weights), log_weights, -np.inf))
                lacking = gradients - [self._varied(own=own)(point)[1] for point in points]
                bend = slope(lacking[1:])
            # A cubic error shifts the mean as the average gradient does, and not as that at the centre.
            tilt = lacking[0] + (lacking[1:] - lacking[0]).sum(axis=0) / 2
            yield self._varied(own=replace(own, tilt=tilt, bend=(bend + bend.T) / 2), searches=False)

    def roughly(self, parameters: Array) -> Self:
        """A quick and smooth version, on a few nodes that stay where these parameters put them."""
        count = Rule.coarsest(self.rule.dimension).count if self.rule.kind in (SPAN, QUASI_RANDOM) else _ROUGH_NODES
        return self.with_nodes(count).centred(parameters)._varied(searches=not self.n_nodes)

    def _terms(self, parameters: Array) -> tuple[Array, Array, Array]:
        """By node, each group's v and its log term; and the gradient."""
        count = len((self.compiled.own or self.compiled).nodes)
        nodes, terms = np.empty((count, *self.compiled.centres.shape)), np.empty((count, self.n_units))
        return nodes, terms, self._varied(found_nodes=nodes, found_terms=terms)(parameters)[1]


def _entries(rule: Rule) -> dict[str, Any]:
    nodes, log_weights = nodes_and_weights(rule)
    return {"nodes": nodes, "log_weights": log_weights, "over_span": rule.kind == SPAN}
