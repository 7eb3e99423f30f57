"""A model's parameters: their labels, ranges, units and default priors, and the basis that the kernels work in."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from bayes_ldv._data.regressors import INTERCEPT, Regressors
from bayes_ldv._errors import SpecificationError, listing, suggestion
from bayes_ldv._families.correlations import CorrelationMatrix
from bayes_ldv._families.dependence import Dependence
from bayes_ldv._numerics.compiler import Array, Indices, Mask
from bayes_ldv._numerics.target.univariate import Univariate

type Kind = Literal["real", "positive", "ratio", "bounded", "ordered", "correlation"]
_BOUNDS = {"positive": (0.0, np.inf), "ratio": (0.0, np.inf), "correlation": (-1.0, 1.0)}

# Default priors allow effects of this many standard deviations of the outcome for one of a regressor.
PRIOR_WIDTH = 2.5


class Simpler(NamedTuple):
    """An end of a parameter's range at which a simpler model holds, and what an estimate there means."""

    value: float
    meaning: str
    # False for a mere limit, such as an infinite skew: the parameter then has its null inside its range.
    is_null: bool = True


@dataclass(frozen=True, eq=False)
class Block:
    """One named variable of the model, whose entries lie strictly within `bounds`. By kind, the default prior is:

    real, positive, ordered  normal about `mean` with `sd`, cut to the range
    ratio                    log-normal about 1, with `sd` for the log
    bounded                  `prior`, for each entry
    correlation              LKJ, for the whole of its matrix
    """

    name: str
    kind: Kind
    coords: dict[str, list[str]]
    positions: Indices
    unit: Array
    mean: Array
    sd: Array
    bounds: tuple[float, float]
    # A group effect's sd: the likelihood is smooth through 0, where the effect is absent.
    may_be_zero: bool = False
    prior: Univariate | None = None
    # Optimisers take a value as large as this for infinite, and report it as a boundary.
    reach: float = np.inf
    # If this end of the range is finite, the parameter may take it.
    simpler: Simpler | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.coords.values()))

    @property
    def labels(self) -> list[str]:
        if not self.coords:
            return [self.name]
        return [f"{self.name}[{', '.join(entry)}]" for entry in itertools.product(*self.coords.values())]


class Parameters:
    """Families add blocks in the order in which tables show them. Everything else reads the finished set.

    A block's declaration is all that ML, MAP, NUTS, prior draws and `to_pymc()` need:

        add("sigma_u", "positive", {"term": terms}, unit=..., sd=..., may_be_zero=True)
        add_correlation_matrix("rho_u", terms)                     a matrix of its own, beside the errors'
        add_correlation_matrix("rho", responses, of_errors=True)   one full matrix over any number of equations
        add_bounded("nu", Univariate("Gamma", {"alpha": 2, "beta": 0.1}, shift=2))      in (2, inf)
        add_cutpoints(labels, slopes, regressors, spread, name="cutpoints_y")           each block has its own order
    """

    def __init__(self) -> None:
        self.blocks: dict[str, Block] = {}
        self._basis: list[tuple[Indices, Indices, Array]] = []
        self._centring: list[tuple[Indices, Indices, Array]] = []
        # The equations' errors. In a selection model the rules come first, then each regime's outcome.
        self.errors = CorrelationMatrix()
        self._other_matrices: list[CorrelationMatrix] = []
        self._copulas: dict[int, tuple[tuple[int, int], Dependence]] = {}
        # Correlations that no row informs.
        self.hidden: list[int] = []
        # The logs of positive coefficients. Where such a log is 0 depends on the regressor's units.
        self.logs: list[int] = []
        self._sizes: dict[str, float] = {}
        self._gains: list[tuple[dict[str, int], Indices, Array]] = []

    def __len__(self) -> int:
        return sum(len(block.positions) for block in self.blocks.values())

    def add(
        self,
        name: str,
        kind: Kind,
        coords: Mapping[str, Sequence[str]] | None = None,
        *,
        unit: Any = 1.0,
        mean: Any = 0.0,
        sd: Any = 1.0,
        may_be_zero: bool = False,
        prior: Univariate | None = None,
    ) -> Indices:
        """Add a block, and return its positions. `unit` is a typical size of the parameters in the kernels' basis."""
        if name in self.blocks:
            raise SpecificationError(f"Two parts of the model would both be called {name!r}. Rename a rule or regime.")
        named = {f"{name}_{dim}": list(values) for dim, values in (coords or {}).items()}
        shape = tuple(map(len, named.values()))
        positions = len(self) + np.arange(int(np.prod(shape)))
        if len(positions):
            units, means, sds = (np.broadcast_to(np.asarray(each, float), shape).ravel() for each in (unit, mean, sd))
            bounds = prior.support if prior else _BOUNDS.get(kind, (-np.inf, np.inf))
            self.blocks[name] = Block(name, kind, named, positions, units, means, sds, bounds, may_be_zero, prior)
            self.resize(name, self._sizes.pop(name, 1.0))
        return positions

    def add_coefficients(
        self,
        name: str,
        regressors: Regressors,
        spread: float,
        *,
        centre: float = 0.0,
        unit: float | None = None,
        alternatives: Sequence[str] | None = None,
    ) -> Indices:
        """Coefficients for an outcome with this centre and spread: one row of positions for each alternative, if any.

        A slope's prior is scaled by what the other regressors leave of its own, so that it stays weak for terms such
        as a year and its square. The intercept's prior is on the index at the regressors' means, offset included.
        """
        centre -= regressors.mean_offset
        is_intercept = np.array([term == INTERCEPT for term in regressors.names], dtype=bool)
        if not (regressors.has_intercept or regressors.centred):
            spread = float(np.hypot(spread, centre))
        sd = PRIOR_WIDTH * spread / np.where(is_intercept, 1.0, regressors.partial_sd)
        centres, inflation = regressors.bulk
        sd *= inflation
        if unit is None:
            # On a probit's scale a rare dummy has no larger an effect than a common one.
            sd *= regressors.balance
        coords = (
            {"term": regressors.names}
            if alternatives is None
            else {"alternative": alternatives, "term": regressors.names}
        )
        positions = self.add(name, "real", coords, unit=unit or spread, mean=np.where(is_intercept, centre, 0.0), sd=sd)
        by_alternative = positions.reshape(len(alternatives or [None]), len(regressors))
        for row in by_alternative:
            self.rotate(row, regressors.root)
            self._centring.append((row[is_intercept], row, centres))
        return positions if alternatives is None else by_alternative

    def include(self, parts: Mapping[str, "Parameters"]) -> list[Indices]:
        """Add the blocks of models without correlations, each under its suffix. Returns where each model's now stand.

        Blocks of one name stay together, so that a table shows every equation's coefficients first.
        """
        places = {suffix: np.zeros(len(part), dtype=np.int64) for suffix, part in parts.items()}
        for name in dict.fromkeys(["beta", *(name for part in parts.values() for name in part.blocks)]):
            for suffix, block in ((suffix, part.blocks[name]) for suffix, part in parts.items() if name in part.blocks):
                coords = {dim.removeprefix(f"{name}_"): values for dim, values in block.coords.items()}
                places[suffix][block.positions] = self.add(name + suffix, block.kind, coords)
                new = self.blocks[name + suffix]
                self.blocks[new.name] = replace(block, name=new.name, coords=new.coords, positions=new.positions)
        for suffix, part in parts.items():
            at = places[suffix]
            self._basis += [(at[rows], at[columns], values) for rows, columns, values in part._basis]
            self._centring += [(at[rows], at[columns], values) for rows, columns, values in part._centring]
            for powers, delta, means in part._gains:
                self.centre_scale({name + suffix: power for name, power in powers.items()}, at[delta], means)
        return list(places.values())

    def add_sd(self, name: str, spread: float, unit: float, *, may_be_zero: bool = False) -> int:
        return int(self.add(name, "positive", unit=unit, sd=PRIOR_WIDTH * spread, may_be_zero=may_be_zero)[0])

    def resize(self, name: str, factor: float) -> None:
        """Expect a block to vary this many times as much as its declaration says, whether that is past or to come."""
        if block := self.blocks.get(name):
            self.blocks[name] = replace(block, unit=factor * block.unit, sd=factor * block.sd)
        else:
            self._sizes[name] = factor

    def add_bounded(
        self, name: str, prior: Univariate, unit: float = 1.0, *, reach: float = np.inf, simpler: Simpler | None = None
    ) -> int:
        """A parameter whose range is the support of its default prior. `unit` is a typical distance from the bound."""
        position = int(self.add(name, "bounded", unit=unit, prior=prior)[0])
        self.limit(name, reach, simpler)
        return position

    def limit(self, name: str, reach: float, simpler: Simpler | None) -> None:
        self.blocks[name] = replace(self.blocks[name], reach=reach, simpler=simpler)

    def join(self, position: int, pair: tuple[int, int], copula: Dependence) -> None:
        """Say that this parameter joins two errors, in place of their correlation."""
        self._copulas[position] = pair, copula

    def add_cutpoints(
        self, labels: Sequence[str], slopes: Indices, regressors: Regressors, spread: float, name: str = "cutpoints"
    ) -> Indices:
        """Cutpoints, which the kernels and the prior measure from the index at the regressors' means."""
        mean, sd = regressors.mean_offset, PRIOR_WIDTH * spread
        positions = self.add(name, "ordered", {"between": labels}, unit=spread, mean=mean, sd=sd)
        self._basis.append((positions, slopes, -regressors.means))
        self._centring.append((positions, slopes, -regressors.bulk[0]))
        return positions

    def add_correlations(self, name: str, labels: Sequence[str] | None, pairs: Sequence[tuple[int, int]]) -> Indices:
        """A part of the errors' matrix: the rules' block, or after it one regime's row. Set `errors.order` too."""
        positions = self.add(name, "correlation", None if labels is None else {"rule": labels})
        self.errors.pairs.update(zip(positions.tolist(), pairs, strict=True))
        return positions

    def add_correlation_matrix(
        self, name: str, variables: Sequence[str], *, of_errors: bool = False, labelled: bool = True
    ) -> CorrelationMatrix:
        """All correlations among the variables, as `name[a|b]`, `name[a|c]`, ...; `name` alone if not `labelled`."""
        pairs = list(itertools.combinations(range(len(variables)), 2))
        labels = [f"{variables[earlier]}|{variables[later]}" for earlier, later in pairs]
        positions = self.add(name, "correlation", {"pair": labels} if labelled else None)
        matrix = self.errors if of_errors else CorrelationMatrix()
        matrix.pairs.update({k: pair[::-1] for k, pair in zip(positions.tolist(), pairs, strict=True)})
        matrix.order = list(range(len(variables)))
        self._other_matrices += [] if of_errors else [matrix]
        return matrix

    @property
    def matrices(self) -> list[CorrelationMatrix]:
        """Every correlation matrix that has an entry. They do not restrict one another."""
        return [matrix for matrix in (self.errors, *self._other_matrices) if matrix.pairs]

    def matrix_of(self, position: int) -> CorrelationMatrix:
        return next(matrix for matrix in self.matrices if position in matrix.pairs)

    def cutpoints_of(self, block: str) -> Indices:
        """The cutpoints that stand in for the intercept of a block of coefficients, if any do."""
        name = "cutpoints" + block.removeprefix("beta")
        return self.blocks[name].positions if block.startswith("beta") and name in self.blocks else np.arange(0)

    def block_of(self, position: int) -> Block:
        return next(block for block in self.blocks.values() if position in block.positions)

    @property
    def pairs(self) -> dict[int, tuple[int, int]]:
        """The correlations between the equations' errors, by position."""
        return self.errors.pairs

    @property
    def joined(self) -> dict[int, tuple[int, int]]:
        """The same with any copula's theta among them."""
        return self.pairs | {position: pair for position, (pair, _) in self._copulas.items()}

    @property
    def has_copula(self) -> bool:
        return bool(self._copulas)

    @property
    def dependence(self) -> dict[int, Dependence]:
        """What each of `joined` means, if some row informs it."""
        own = dict.fromkeys(self.pairs, Dependence()) | {k: copula for k, (_, copula) in self._copulas.items()}
        return {position: each for position, each in own.items() if position not in self.hidden}

    @property
    def rule_order(self) -> list[int]:
        return self.errors.order

    @rule_order.setter
    def rule_order(self, order: list[int]) -> None:
        self.errors.order = order

    def rotate(self, positions: Indices, root: Array) -> None:
        self._basis.append((positions, positions, root))

    def centre_scale(self, powers: dict[str, int], delta: Indices, means: Array) -> None:
        """Say which blocks change, and by what power, when the error's sd is measured at the means of `scale=`."""
        self._gains.append((powers, delta, means))

    @cached_property
    def labels(self) -> list[str]:
        return [label for block in self.blocks.values() for label in block.labels]

    @cached_property
    def kinds(self) -> np.ndarray:
        return np.array([block.kind for block in self.blocks.values() for _ in block.positions])

    @cached_property
    def bounds(self) -> Array:
        """The lower bounds, and the upper ones."""
        return np.array([block.bounds for block in self.blocks.values() for _ in block.positions]).T

    @cached_property
    def may_be_zero(self) -> Mask:
        return np.array([block.may_be_zero for block in self.blocks.values() for _ in block.positions])

    @cached_property
    def valid_ends(self) -> Array:
        """The end of each range at which the model still holds, or NaN."""
        blocks = self.blocks.values()
        return np.array([block.simpler.value if block.simpler else np.nan for block in blocks for _ in block.positions])

    @cached_property
    def simpler(self) -> Array:
        """Those of them that are the parameter's null, as independence is a copula's and the normal model nu's."""
        ends = [block.simpler for block in self.blocks.values() for _ in block.positions]
        return np.where([bool(end and end.is_null) for end in ends], self.valid_ends, np.nan)

    @cached_property
    def reach(self) -> Array:
        return np.array([block.reach for block in self.blocks.values() for _ in block.positions])

    @cached_property
    def plateaus(self) -> Array:
        """For a parameter that may go to infinity, the size beyond which the likelihood has all but levelled off."""
        return np.where(np.isinf(self.valid_ends), np.minimum(50 * self.units, self.reach / 10), np.inf)

    def off_plateaus(self, theta: Array) -> Array:
        """A start from which a climb can still feel its way back."""
        return np.clip(theta, -self.plateaus, self.plateaus)

    @cached_property
    def ordered(self) -> list[Indices]:
        """The positions of each set of cutpoints."""
        return [block.positions for block in self.blocks.values() if block.kind == "ordered"]

    @cached_property
    def units(self) -> Array:
        return np.concatenate([block.unit for block in self.blocks.values()])

    @cached_property
    def natural_units(self) -> Array:
        """The change in each parameter alone that moves the kernels' parameters by one unit."""
        return 1 / np.linalg.norm(self.basis / self.units[:, None], axis=0)

    def _patched(self, patches: list[tuple[Indices, Indices, Array]]) -> Array:
        matrix = np.eye(len(self))
        for rows, columns, values in patches:
            matrix[rows[:, None], columns] = values
        return matrix

    @cached_property
    def basis(self) -> Array:
        """The matrix that takes centred parameters to the kernels' own."""
        return self._patched(self._basis)

    @cached_property
    def centring(self) -> Array:
        """The matrix that takes centred parameters to the quantities that the default priors are on."""
        return self._patched(self._centring)

    def gain_of(self, name: str) -> Array:
        """What `gain` is for the coefficients of a block, and so for anything else that adds to their index."""
        gain = np.zeros(len(self))
        for powers, delta, means in self._gains:
            gain[delta] += powers.get(name, 0) * means
        return gain

    def _gain_terms(self) -> Array:
        """For each `scale=` equation: the power of each parameter that it changes, and the means that weigh delta."""
        terms = np.zeros((len(self._gains), 2, len(self)))
        for (powers, weights), (by_block, delta, means) in zip(terms, self._gains, strict=True):
            weights[delta] = means
            for name in by_block.keys() & self.blocks.keys():
                powers[self.blocks[name].positions] = by_block[name]
        return terms

    @cached_property
    def gain(self) -> Array:
        """A centred parameter is the natural one times exp(gain @ parameters). Without `scale=` it has no rows."""
        powers, weights = self._gain_terms().swapaxes(0, 1)
        return powers.T @ weights if self._gains else np.zeros((0, len(self)))

    @cached_property
    def is_rescaled(self) -> Mask:
        """The parameters whose centred values are not their natural ones."""
        return self._gain_terms()[:, 0].any(axis=0)

    def centred(self, theta: Array, direction: int = 1) -> Array:
        """Centred parameters from natural ones, or back with direction -1. Parameters run along the last axis."""
        return theta * np.exp(direction * theta @ self.gain.T) if self._gains else theta

    def centring_jacobian(self, theta: Array, direction: int = 1) -> Array:
        if not self._gains:
            return np.eye(len(self))
        growth = np.exp(direction * self.gain @ theta)
        return np.diag(growth) + (direction * theta * growth)[:, None] * self.gain

    def for_kernels(self, theta: Array) -> Array:
        return self.basis @ self.centred(theta)

    def correlation_matrices(self, theta: Array) -> Array:
        """The errors' matrix in each regime, over the rules and its outcome; or just one, if there is no regime."""
        return self.errors.matrices(theta)

    def room(self, centred: Array) -> Array:
        """How far each parameter can move, in the kernels' basis, before the likelihood changes its shape."""
        room = self.units.copy()
        for block in self.blocks.values():
            values, (lower, upper) = centred[block.positions], block.bounds
            if block.kind == "ordered":
                room[block.positions] = np.diff(values).min(initial=block.unit[0])
            elif block.kind == "bounded":
                # It may be held at an end of its range, or have none.
                room[block.positions] = np.clip(
                    np.minimum(values - lower, upper - values), 1e-8 * block.unit, np.abs(values) + block.unit
                )
            elif block.kind != "real":
                # The likelihood is even in an sd that may be 0, so that is no edge for it.
                room[block.positions] = (
                    np.minimum(values - lower, upper - values) + 0.01 * block.unit * block.may_be_zero
                )
        for matrix in self.matrices:
            room[matrix.positions] = matrix.smallest_eigenvalue(centred)
        return room

    def find(self, name: str, role: str) -> Indices:
        """The positions of a label, or of a whole block."""
        if name in self.blocks:
            return self.blocks[name].positions
        tidy = {label.replace(" ", ""): position for position, label in enumerate(self.labels)}
        if str(name).replace(" ", "") not in tidy:
            hint = suggestion(name, dict.fromkeys([*self.blocks, *self.labels]))
            raise SpecificationError(f"{role} names {name!r}, which is not a parameter of this model. {hint}")
        return np.array([self.labels.index(name) if name in self.labels else tidy[name.replace(" ", "")]])

    def partial(self, given: Any, role: str) -> Array:
        """Values by label or block as a vector, with NaN for those not given."""
        if not hasattr(given, "items"):
            raise SpecificationError(
                f"{role} takes values by label, such as {{{self.labels[-1]!r}: 0.5}}, or a fit's params."
            )
        theta = np.full(len(self), np.nan)
        for name, value in sorted(given.items(), key=lambda entry: entry[0] not in self.blocks):
            # A two-step fit's params may be passed whole.
            if str(name).startswith("lambda") and name not in self.labels and len(given) > len(self):
                continue
            positions = self.find(name, role)
            if hasattr(value, "items") and any(isinstance(key, str) for key, _ in value.items()):
                labelled = {key if key in self.labels else f"{name}[{key}]": entry for key, entry in value.items()}
                theta[positions] = self.partial(labelled, role)[positions]
                continue
            try:
                theta[positions] = np.asarray(value, dtype=float).ravel()
            except (TypeError, ValueError):
                raise SpecificationError(
                    f"{role} needs {len(positions)} number(s) for {name!r}, not {value!r}."
                ) from None
            if not np.isfinite(theta[np.setdiff1d(positions, self.hidden)]).all():
                raise SpecificationError(f"{role} gives {value} for {name!r}. Give a finite number.")
        return theta

    def out_of_range(self, theta: Array) -> Mask:
        """Which of the given values break their own range. NaN does not."""
        lower, upper = self.bounds
        bad = np.where(self.may_be_zero, theta < lower, theta <= lower) | (theta >= upper)
        bad &= ~np.isin(self.kinds, ("real", "ordered")) & (theta != self.simpler)
        for positions in self.ordered:
            cutpoints = positions[~np.isnan(theta[positions])]
            bad[cutpoints[1:]] = np.diff(theta[cutpoints]) <= 0
        return bad

    def require_in_range(self, theta: Array, role: str) -> None:
        if (bad := self.out_of_range(theta)).any():
            own = [block for block in self.blocks.values() if block.prior and bad[block.positions].any()]
            ranges = [f"{block.name} lies between {block.bounds[0]:g} and {block.bounds[1]:g}." for block in own]
            usual = (
                "A sigma or a tau is positive, a correlation lies strictly between -1 and 1, and cutpoints increase."
            )
            raise SpecificationError(
                f"{role} puts {listing(f'{self.labels[k]} = {theta[k]:g}' for k in np.flatnonzero(bad))} out of range. "
                + (" ".join(ranges) or usual)
            )

    def complete(self, given: Any, role: str = "params") -> Array:
        """A full, valid vector from values by label. Correlations that no row informs may be left out."""
        is_vector = not hasattr(given, "items") and np.shape(given) == (len(self),)
        theta = self.partial(dict(zip(self.labels, given, strict=True)) if is_vector else given, role)
        if absent := [self.labels[k] for k in np.flatnonzero(np.isnan(theta)) if k not in self.hidden]:
            raise SpecificationError(f"{role} gives no value for {listing(absent)}. Give one for every parameter.")
        self.require_in_range(theta, role)
        theta = self.with_implied(theta)
        if np.isnan(theta).any() or any(matrix.smallest_eigenvalue(theta) <= 0 for matrix in self.matrices):
            raise SpecificationError(f"The correlations in {role} do not form a positive definite matrix. Reduce some.")
        return theta

    def with_implied(self, theta: Array) -> Array:
        """Fill in the correlations that are NaN, in the way that asks least of the others: no partial correlation."""
        theta = theta.copy()

        def fill(position: int, centre: float, _: float) -> float:
            if np.isnan(theta[position]):
                theta[position] = centre
            return theta[position]

        for matrix in self.matrices if np.isnan(theta).any() else ():
            with np.errstate(all="ignore"):
                matrix.walk(fill)
        return theta
