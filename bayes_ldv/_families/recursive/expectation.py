"""The expectation of one response given the outcomes of others, with those that lead to it integrated out.

The responses are taken in their order, and each splits every branch so far by its stretches. A branch is then a normal
rectangle, whose probability the likelihood's kernel gives. Its slopes give the mean of any error there (Tallis, 1961).
A normal response that enters later ones linearly joins their errors. Any other is integrated by Gauss-Legendre nodes.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from bayes_ldv._errors import SpecificationError, listing
from bayes_ldv._families.latent.variable import Moments
from bayes_ldv._families.recursive.equations import Equations, States
from bayes_ldv._families.recursive.outcomes import Stretch
from bayes_ldv._numerics.compiler import Array, Indices
from bayes_ldv._numerics.kernels.latent import ABOVE, BELOW, BETWEEN, EXACT
from bayes_ldv._numerics.orthant.rectangle import MOST_WITH_INTERVALS, normal_kernel

# The numbers of nodes to try in turn, by how many responses take them.
_LADDERS = {1: (8, 12, 18, 27, 40, 60, 90, 180, 360, 720), 2: (8, 12, 18, 27, 40, 60, 90)}
# The gap between two rungs at which the finer is taken, and the gap that the last may leave, as a kink does.
_SETTLED, _TOLERABLE = 2e-6, 1e-3
# In standard deviations: how far the nodes reach, and what stands for an end that is open in some rows only.
_REACH, _OPEN = 7.0, 1e3
_STEP = 1e-5


@dataclass(frozen=True, eq=False)
class Request:
    """The mean of `target`'s response, or with `of_latent` of its variable, or the probability of each of its states.

    It is given any one of `cases`, and that the responses in `exact` have those values by row. As regressors, the
    responses in `held` keep the frame's values, whatever their own equations do.
    """

    equations: Equations
    target: int
    wants_mean: bool
    of_latent: bool
    cases: list[States]
    exact: dict[int, Array]
    held: frozenset[int]

    @cached_property
    def is_event(self) -> bool:
        """Whether it asks for the probability of the second of two or three states, and is given nothing."""
        is_ordered = self.equations.outcomes[self.target].kind == "ordered"
        return self.cases == [{}] and not (self.exact or self.wants_mean or is_ordered)

    def moved_parents(self, k: int) -> list[int]:
        return [j for j in self.equations.recursion.parents[k] if j not in self.held]

    @cached_property
    def order(self) -> list[int]:
        """The equations that take part."""
        found = {self.target, *self.exact, *(k for case in self.cases for k in case)}
        for k in reversed(self.equations.recursion.order):
            found.update(self.moved_parents(k) if k in found else ())
        return [k for k in self.equations.recursion.order if k in found]

    @cached_property
    def places(self) -> Indices:
        """The position of each correlation among their errors, and -1 on the diagonal."""
        among = self.equations.errors.among
        return np.array([[-1 if j == k else among([j, k])[0] for j in self.order] for k in self.order])

    @cached_property
    def children(self) -> dict[int, list[int]]:
        return {j: [k for k in self.order if j in self.moved_parents(k)] for j in self.order}

    @cached_property
    def columns(self) -> dict[tuple[int, int], int]:
        """The position of the coefficient of each numeric response j that enters equation k only as itself."""
        found = {}
        for j, k in ((j, k) for j, children in self.children.items() for k in children):
            name, variable = self.equations.outcomes[j].name, self.equations.outcomes[k].variable
            terms, scale = variable.equation.terms, variable.scale
            is_plain = terms.entered_by(name) == [name] and not (scale and name in scale.terms.variables)
            is_plain &= not any(name in offset.columns for offset in terms.formula.offsets)
            if is_plain and self.equations.outcomes[j].exact is not None:
                found[j, k] = int(variable.beta[terms.names.index(name)])
        return found

    def is_linear(self, j: int) -> bool:
        """Whether the equations that a response enters stay normal, with one spread, once its error joins theirs."""
        outcomes, children = self.equations.outcomes, self.children[j]
        return all((j, k) in self.columns and outcomes[k].variable.is_textbook for k in children) and (
            not children or outcomes[j].variable.is_textbook
        )

    def takes_nodes(self, k: int, *, is_seen: bool) -> bool:
        is_skewed = bool(self.equations.outcomes[k].variable.margin.positions)
        if k == self.target and self.wants_mean and is_skewed and len(self.order) > 1:
            return is_seen or self.of_latent
        return is_seen and not self.is_linear(k)

    @cached_property
    def by_nodes(self) -> list[int]:
        outcomes = self.equations.outcomes
        return [
            k
            for k in self.order
            if k not in self.exact and outcomes[k].exact is not None and self.takes_nodes(k, is_seen=True)
        ]

    def require_possible(self) -> None:
        equations, parameters = self.equations, self.equations.parameters
        if hidden := [k for k in equations.errors.among(self.order) if k in parameters.hidden]:
            labels = listing(parameters.labels[k] for k in hidden)
            raise SpecificationError(f"This depends on {labels}, which the data do not identify. Ask for less.")
        for j, k in ((j, k) for j, children in self.children.items() for k in children):
            equations.recursion.require_column(j, "follow an effect through the system")
            outcome, terms = equations.outcomes[j], equations.outcomes[k].variable.equation.terms
            if outcome.kind == "interval" or (outcome.name in terms.variables and terms.may_be_empty(outcome.name)):
                raise SpecificationError(
                    f"Cannot follow an effect through {outcome.name!r}: the model does not say how it is recorded "
                    f"where it enters the equation of {equations.names[k]!r}. Set it with at=, or leave out total=."
                )
            # Nodes that move with the mean would hide a step from a derivative.
            uses = [use for factor in terms.formula.factors for use in factor.usage.uses if use.name == outcome.name]
            if outcome.kind == "continuous" and any(use.in_step for use in uses):
                raise self.unsettled()
        if len(self.by_nodes) > max(_LADDERS):
            raise self.unsettled()

    def unsettled(self) -> SpecificationError:
        return SpecificationError(
            f"Cannot average accurately over {listing(self.equations.names[k] for k in self.by_nodes)}: more than two "
            "responses enter in curved ways, or one enters through a step, or through a term such as log() that some "
            "of its possible values lack. Set one with at=, or leave out total=."
        )


@dataclass(frozen=True, eq=False)
class _Bound:
    """What is known of a standard normal score, which is `direction` times the errors. Equal ends are its value."""

    direction: Array
    seen: int
    low: Any
    high: Any

    @classmethod
    def between(cls, direction: Array, low: Array, high: Array) -> "_Bound":
        seen = BELOW if not (low > -np.inf).any() else ABOVE if not (high < np.inf).any() else BETWEEN
        return cls(direction, seen, *(np.where(np.isinf(end), np.sign(end) * _OPEN, end) for end in (low, high)))

    @property
    def points(self) -> list[Array]:
        if self.seen == BETWEEN:
            return [(self.low + self.high) / 2, self.high - self.low]
        return [-self.low if self.seen == ABOVE else self.high]


@dataclass(frozen=True, eq=False)
class _Branch:
    """Rows run along the last axis of every array, and each set of nodes adds an axis before the others."""

    log_weight: Array
    bounds: tuple[_Bound, ...] = ()
    # What each response is to later equations, and what it carries of the errors if that is only its mean.
    values: dict[int, Any] = field(default_factory=dict)
    loadings: dict[int, Array] = field(default_factory=dict)
    # The target's state, and its value as a centre plus a spread times the score in a direction, if there is one.
    state: int = 0
    answer: tuple[Any, Any, Array | None] = (0.0, 0.0, None)


@cache
def _legendre(count: int) -> tuple[Array, Array]:
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


class Expectation:
    """A request on some rows. Called with the parameters, it gives one column, or one for each ordered level."""

    def __init__(self, request: Request, frame: pd.DataFrame) -> None:
        self.request, self._frame, self._outcomes = request, frame, request.equations.outcomes
        self._stretches = {k: self._outcomes[k].stretches(frame) for k in request.order}
        self._designs: dict[tuple[Any, ...], Moments] = {}
        self._n_nodes: int | None = None if request.by_nodes else 0

    def __call__(self, theta: Array) -> Array:
        if self._n_nodes is not None:
            return self._with_nodes(theta, self._n_nodes)
        # The first call settles the number of nodes, so that later ones are smooth in the parameters.
        first, *finer = _LADDERS[len(self.request.by_nodes)]
        values = self._with_nodes(theta, first)
        for count in finer:
            coarse, values = values, self._with_nodes(theta, count)
            if not (known := np.isfinite(values)).any():
                break
            gap = np.abs(values - coarse)[known].max() / (np.abs(values[known]).max() or 1.0)
            if gap < (_TOLERABLE if count == finer[-1] else _SETTLED):
                self._n_nodes = count
                return values
        if not known.any() and not self._frame.notna().all(axis=1).any():
            return values
        raise self.request.unsettled()

    def _with_nodes(self, theta: Array, n_nodes: int) -> Array:
        request, n = self.request, len(self._frame)
        walk = _Walk(self, theta, n_nodes)
        cases = [{request.target: [1]}] if request.is_event else request.cases
        ends = [end for case in cases for end in walk.ends(case, 0, _Branch(np.zeros(n)))]
        if not ends:
            raise SpecificationError("What given= states cannot happen: the response has no such limit. Correct it.")
        log_p, means = zip(*map(walk.weigh, ends), strict=True)
        if request.is_event:
            return np.exp(np.vstack(log_p)).sum(axis=0)[:, None]
        shares = softmax(np.vstack(log_p), axis=0)
        if request.wants_mean:
            return np.where(shares == 0, 0.0, shares * np.vstack(means)).sum(axis=0)[:, None]
        states = np.repeat([end.state for end in ends], list(map(len, log_p)))
        target = self._outcomes[request.target]
        return shares.T @ (states[:, None] == (np.arange(len(target.state_words)) if target.kind == "ordered" else 1))

    def stretches(self, k: int, theta: Array) -> list[Stretch]:
        return self._stretches[k](theta)

    def moments(self, k: int, theta: Array, values: dict[int, Any]) -> tuple[Array, Array]:
        """An equation's mean and sd, with the responses that it takes from this branch."""
        request, outcomes = self.request, self._outcomes
        added = {j: request.columns[j, k] for j in request.moved_parents(k) if (j, k) in request.columns}
        entered = {j: 0.0 if j in added else values[j] for j in request.moved_parents(k)}
        shape = np.broadcast_shapes((len(self._frame),), *map(np.shape, entered.values()))
        is_constant, key = not any(map(np.ndim, entered.values())), (k, *entered.values())
        if (moments := self._designs.get(key) if is_constant else None) is None:
            columns = {
                outcomes[j].name: outcomes[j].response.decode(np.broadcast_to(np.asarray(value, float), shape).ravel())
                for j, value in entered.items()
            }
            frame = self._frame
            if len(shape) > 1:
                frame = frame[frame.columns.intersection(outcomes[k].variable.columns)]
                frame = frame.iloc[np.indices(shape)[-1].ravel()]
            moments = outcomes[k].variable.moments(frame.assign(**columns) if columns else frame)
            self._designs |= {key: moments} if is_constant else {}
        mean, sd = moments(theta)
        mean = mean.reshape(shape) + sum(theta[position] * values[j] for j, position in added.items())
        return mean, sd.reshape(shape) if sd.ndim else sd


class _Walk:
    """The branches at one value of the parameters."""

    def __init__(self, expectation: Expectation, theta: Array, n_nodes: int) -> None:
        self._expectation, self._request, self._theta, self._n_nodes = expectation, expectation.request, theta, n_nodes
        self._equations, self._correlations = self._request.equations, np.append(theta, 1.0)[self._request.places]

    def ends(self, case: States, step: int, branch: _Branch) -> Iterator[_Branch]:
        if step == len(self._request.order):
            yield branch
        else:
            for each in self._split(case, step, branch):
                yield from self.ends(case, step + 1, each)

    def _split(self, case: States, step: int, branch: _Branch) -> Iterator[_Branch]:
        request, theta, k = self._request, self._theta, self._request.order[step]
        outcome, direction = self._equations.outcomes[k], np.eye(len(request.order))[step]
        margin, (mean, sd) = outcome.variable.margin, self._expectation.moments(k, theta, branch.values)
        if carried := [j for j in request.moved_parents(k) if j in branch.loadings]:
            loading = sd * direction + sum(theta[request.columns[j, k]] * branch.loadings[j] for j in carried)
            sd = np.sqrt(loading @ self._correlations @ loading)
            direction = loading / sd

        def score(value: Any) -> Array:
            return margin.scores(theta, (value - mean) / sd)

        if k in request.exact:
            value = request.exact[k]
            jacobian = (score(value + _STEP * sd) - score(value - _STEP * sd)) / (2 * _STEP * sd)
            bound = _Bound(direction, EXACT, score(value), score(value))
            yield replace(branch, log_weight=branch.log_weight + np.log(jacobian), bounds=(*branch.bounds, bound))
            return
        is_whole = k == request.target and request.of_latent and not request.children[k] and k not in case
        for state, stretch in enumerate([Stretch()] if is_whole else self._expectation.stretches(k, theta)):
            if state not in case.get(k, [state]) or np.all(stretch.low == stretch.high):
                continue
            low, high, is_seen = score(stretch.low), score(stretch.high), stretch.value is None
            # A row that lacks a regressor must stay NaN, even where nothing bounds the variable.
            own = replace(branch, log_weight=branch.log_weight + 0 * (mean + sd))
            answer: tuple[Any, Any, Array | None] = (mean, sd, direction)
            if request.takes_nodes(k, is_seen=is_seen):
                own, scores = self._nodes(own, direction, low, high)
                answer = (outcome.variable.value(theta, mean, sd, scores), 0.0, None)
            elif np.isfinite(low).any() or np.isfinite(high).any():
                own = replace(own, bounds=(*own.bounds, _Bound.between(direction, low, high)))
            if is_seen and answer[2] is not None and request.children[k]:
                own = replace(own, loadings=own.loadings | {k: sd * direction})
            own = replace(own, values=own.values | {k: answer[0] if is_seen else stretch.value})
            if k == request.target and request.wants_mean:
                if not (is_seen or request.of_latent):
                    answer = (stretch.value if outcome.exact else outcome.response.scores[state], 0.0, None)
                elif margin.positions and answer[2] is not None:
                    # No other equation takes part, or the variable would have taken nodes.
                    answer = (mean + sd * margin.log_mass_and_mean(theta, low, high)[1], 0.0, None)
            yield replace(own, state=state, answer=answer) if k == request.target else own

    def _nodes(self, branch: _Branch, direction: Array, low: Array, high: Array) -> tuple[_Branch, Array]:
        """Nodes between two scores, about where the branch so far puts the score."""
        exact = np.array([direction, *(bound.direction for bound in branch.bounds if bound.seen == EXACT)])
        reach = _REACH / np.sqrt(np.linalg.inv(exact @ self._correlations @ exact.T)[0, 0])
        centre = np.clip(self._rectangle(branch, direction)[1], low, high)
        start, stop = np.maximum(low, centre - reach), np.minimum(high, centre + reach)
        nodes, weights = (own.reshape(-1, *[1] * branch.log_weight.ndim) for own in _legendre(self._n_nodes))
        scores, bounds = start + (stop - start) * nodes, branch.bounds
        log_weight = branch.log_weight + np.log((stop - start) * weights)
        return replace(
            branch, log_weight=log_weight, bounds=(*bounds, _Bound(direction, EXACT, scores, scores))
        ), scores

    def _rectangle(self, branch: _Branch, direction: Array | None) -> tuple[Array, Any]:
        """The log of the branch's weight, and the mean in it of the score in a direction."""
        if not (bounds := branch.bounds):
            return branch.log_weight, 0.0
        seen = tuple(bound.seen for bound in bounds)
        if BETWEEN in seen and len(seen) - seen.count(EXACT) > MOST_WITH_INTERVALS:
            raise SpecificationError(
                f"This involves more than {MOST_WITH_INTERVALS} responses that are not continuous, one of them in an "
                "interval, which cannot be computed accurately. Name fewer in given=, or set some with at=."
            )
        directions = np.array([bound.direction for bound in bounds])
        among = directions @ self._correlations @ directions.T
        _, *points = np.broadcast_arrays(branch.log_weight, *(point for bound in bounds for point in bound.points))
        kernel = normal_kernel(seen, self._equations.errors.accuracy)
        out = kernel(np.reshape(points, (len(points), -1)), [among[pair] for pair in combinations(range(len(seen)), 2)])
        out = out.reshape(-1, *points[0].shape)
        if direction is None:
            return branch.log_weight + out[0], 0.0
        places = 1 + np.cumsum([0, *(1 + (own == BETWEEN) for own in seen[:-1])])
        pulls = np.where(np.array(seen) == ABOVE, 1.0, -1.0) * (directions @ self._correlations @ direction)
        return branch.log_weight + out[0], np.tensordot(pulls, out[places], axes=1)

    def weigh(self, branch: _Branch) -> tuple[Array, Array]:
        """The log of a finished branch's weight, and the target's mean in it: by node and row."""
        centre, spread, direction = branch.answer
        log_weight, shift = self._rectangle(branch, direction if self._request.wants_mean else None)
        log_weight, mean = np.broadcast_arrays(log_weight, centre + spread * shift)
        return log_weight.reshape(-1, mean.shape[-1]), mean.reshape(-1, mean.shape[-1])
