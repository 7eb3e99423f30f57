"""The effects that each group has on a family's latent variables: their parameters, likelihood and draws."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd

from bayes_ldv._data.equation import Equation, ShiftedParameters, Terms
from bayes_ldv._data.formulas.grouped import GroupTerm, group_terms
from bayes_ldv._data.formulas.parsing import parse
from bayes_ldv._data.regressors import INTERCEPT
from bayes_ldv._errors import DataWarning, SpecificationError, listing
from bayes_ldv._families.correlations import CorrelationMatrix
from bayes_ldv._families.estimate import Note
from bayes_ldv._families.groups.identification import check_equation, check_number
from bayes_ldv._families.groups.members import Groups
from bayes_ldv._families.latent.variable import LatentVariable
from bayes_ldv._families.parameters import PRIOR_WIDTH, Parameters
from bayes_ldv._numerics.compiler import Array, Indices
from bayes_ldv._numerics.panel.effects import Effect
from bayes_ldv._numerics.tiles import Index

MOST_EFFECTS = 12
# Beyond this many of its sds from 0, a slope's regressor leaves the intercept's effect a poor guide to any group.
_REMOTE_SDS = 20


@dataclass(frozen=True)
class Shifted:
    """A latent variable that gets effects. Their sds are the block `sigma_u` with this suffix."""

    variable: LatentVariable
    name: str
    suffix: str = ""
    # The variable's spread, its error's typical sd, and that sd itself if there is no sigma.
    spread: float = 1.0
    unit: float = 1.0
    error_sd: float = 1.0
    # Where nu stands, if the error is Student t, whose variance exceeds the square of its scale.
    nu: int | None = None


class _Loadings:
    """One variable's effects: what multiplies each, and which of them are correlated."""

    def __init__(self, part: Shifted, groups: Groups, first: int) -> None:
        self.part, equation = part, part.variable.equation
        terms, where = list(group_terms(equation.terms.formula)), np.zeros(len(groups.codes), dtype=bool)
        if not terms or (groups.is_named and not any([] in term.formula.factors_by_term for term in terms)):
            terms.insert(0, GroupTerm(parse("~ 1", responses=0), groups.column, is_correlated=True))
        where[equation.rows] = True
        self.equations = [Equation(term.formula, groups.sample, where) for term in terms]
        self.names = [name for own in self.equations for name in own.names]
        self.columns = [column for own in self.equations for column in own.columns]
        self.numbers, self.is_plain = first + np.arange(len(self.names)), self.names == [INTERCEPT]
        places = np.split(np.arange(len(self.names)), np.cumsum([len(own) for own in self.equations])[:-1])
        self.blocks = [
            block
            for term, own in zip(terms, places, strict=True)
            for block in ([own.tolist()] if term.is_correlated else own[:, None].tolist())
        ]
        text = equation.terms.formula.text
        if twice := {name for name in self.names if self.names.count(name) > 1}:
            raise SpecificationError(f"{text!r} gives {listing(twice)} two effects. Write 0 + in the later bracket.")
        if sum(len(block) > 1 for block in self.blocks) > 1:
            raise SpecificationError(f"{text!r} has two sets of correlated effects. Join them, or write || in one.")
        self.design = np.column_stack([column[equation.rows] for column in self.columns])
        self.shares = groups.sample.frequencies[equation.rows] / groups.sample.frequencies[equation.rows].sum()
        # The covariance at which each effect adds 1 to the mean variance, wherever the regressors have their origin.
        self.neutral = np.zeros((len(self.names),) * 2)
        for block in self.blocks:
            inverse = np.linalg.inv(np.linalg.qr(self.design[:, block] * np.sqrt(self.shares)[:, None], mode="r"))
            self.neutral[np.ix_(block, block)] = inverse @ inverse.T if not self.is_plain else 1.0

    @property
    def joined(self) -> list[int]:
        """The effects that are correlated with one another, and with those of other variables."""
        return self.numbers[max(self.blocks, key=len)].tolist()

    def of_index(self, k: int, index: Index, rows: Indices) -> Array | None:
        return self.columns[k][rows] if index.columns is self.part.variable.equation else None

    def on(self, frame: pd.DataFrame, *, lenient: bool = False) -> Array:
        """The design for any rows: one row for all of them, if there is only an intercept."""
        if self.is_plain:
            return np.ones((1, 1))
        return np.hstack([own.terms.matrix(frame, lenient=lenient) for own in self.equations])

    def origin_notes(self) -> list[Note]:
        means, block = self.shares @ self.design, max(self.blocks, key=len)
        sds = np.sqrt(self.shares @ (self.design - means) ** 2)
        remote = [self.names[k] for k in block if self.names[k] != INTERCEPT and abs(means[k]) > _REMOTE_SDS * sds[k]]
        text = (
            f"The intercept's effect is that where {listing(remote)} is 0, far outside the data. So its sd is large, "
            "and its correlation with the slope is near 1 or -1. Write center() around that regressor."
        )
        return [Note(DataWarning, text)] if remote and INTERCEPT in [self.names[k] for k in block] else []


class GroupEffects:
    """It declares its parameters after those that the family has. `draws` is how many outcomes each row stands for."""

    def __init__(
        self, groups: Groups, parameters: Parameters, parts: Sequence[Shifted], draws: Array, *, labelled: bool = False
    ) -> None:
        self.groups, self.parameters, self.parts = groups, parameters, list(parts)
        self._loadings: list[_Loadings] = []
        for part in parts:
            self._loadings.append(_Loadings(part, groups, sum(len(own.names) for own in self._loadings)))
        self.names = [self._name(own, term) for own in self._loadings for term in own.names]
        # The number of each effect's variable.
        self.owners = [number for number, own in enumerate(self._loadings) for _ in own.names]
        if twice := {name for name in self.names if self.names.count(name) > 1}:
            raise SpecificationError(f"Two of a group's effects would be called {listing(twice)}. Rename that column.")
        if len(self) > MOST_EFFECTS:
            raise SpecificationError(
                f"Each group would have {len(self)} effects ({listing(self.names)}), and the limit is {MOST_EFFECTS}. "
                "Remove some, or add them in PyMC with model.to_pymc(offsets=...)."
            )
        self.notes = check_number(groups, len(self))
        for own in self._loadings:
            rows = own.part.variable.equation.rows
            self.notes += check_equation(groups, rows, draws[rows], own.design, own.names, own.blocks)
            self.notes += own.origin_notes()
        self.sds = np.concatenate([self._declare(own) for own in self._loadings])
        joined, self.matrix = [number for own in self._loadings for number in own.joined], CorrelationMatrix()
        if len(joined) > 1:
            labelled = labelled or len(self) > 2 or not self.is_plain
            self.matrix = parameters.add_correlation_matrix("rho_u", [self.names[k] for k in joined], labelled=labelled)
        # Each correlation's two effects, by its position.
        self.pairs = {position: (joined[j], joined[k]) for position, (j, k) in self.matrix.pairs.items()}
        self._hide(joined)

    def _hide(self, joined: list[int]) -> None:
        """A correlation says nothing if no group shows both variables, as when none ever changes its regime."""
        present = self.rows_by_group[self.owners] > 0
        apart = ~(present[:, None] & present).any(axis=2)
        self.parameters.hidden += [position for position, pair in self.pairs.items() if apart[pair]]
        self.matrix.order.sort(key=lambda k: apart[joined[k]].sum())

    @cached_property
    def rows_by_group(self) -> Array:
        """For each variable, how often each group shows it."""
        codes, size = self.groups.codes, len(self.groups.ids)
        return np.array([np.bincount(codes[part.variable.equation.rows], minlength=size) for part in self.parts])

    def __len__(self) -> int:
        return len(self.names)

    def _name(self, own: _Loadings, term: str) -> str:
        if len(self.parts) == 1 or not (own.is_plain or own.part.suffix):
            return term
        return own.part.name if own.is_plain else f"{own.part.name}:{term}"

    def _declare(self, own: _Loadings) -> Indices:
        sizes, part = np.sqrt(own.neutral.diagonal()), own.part
        return self.parameters.add(
            f"sigma_u{part.suffix}",
            "positive",
            None if own.is_plain else {"term": own.names},
            unit=part.unit * (1.0 if own.is_plain else sizes),
            sd=PRIOR_WIDTH * part.spread * (1.0 if own.is_plain else sizes),
            may_be_zero=True,
        )

    @property
    def is_plain(self) -> bool:
        """Whether there are only intercepts."""
        return all(own.is_plain for own in self._loadings)

    @property
    def terms(self) -> list[Terms]:
        return [equation.terms for own in self._loadings for equation in own.equations]

    @property
    def between_equations(self) -> list[int]:
        """The positions of the correlations that join two equations' effects."""
        return [position for position, (j, k) in self.pairs.items() if self.owners[j] != self.owners[k]]

    @property
    def meanings(self) -> dict[int, object]:
        """By position, what each parameter is about. Unlike its label, that does not depend on the other effects."""
        effects = [(own.part.suffix, term) for own in self._loadings for term in own.names]
        pairs = {position: frozenset((effects[j], effects[k])) for position, (j, k) in self.pairs.items()}
        return {**dict(zip(self.sds.tolist(), effects, strict=True)), **pairs}

    def for_likelihood(self) -> list[Effect]:
        loadings = [partial(own.of_index, k) for own in self._loadings for k in range(len(own.names))]
        return [Effect(int(sd), loading) for sd, loading in zip(self.sds, loadings, strict=True)]

    def start(self, theta: Array, spreads: Sequence[float]) -> None:
        """Put in independent effects that together move each variable by this sd."""
        theta[list(self.pairs)] = 0.0
        for own, spread in zip(self._loadings, spreads, strict=True):
            sizes, first = np.sqrt(own.neutral.diagonal()), own.numbers[0]
            theta[self.sds[own.numbers]] = spread * sizes / np.sqrt(len(sizes))
            for position, (j, k) in self.pairs.items():
                if j in own.numbers and k in own.numbers:
                    theta[position] = own.neutral[j - first, k - first] / (sizes[j - first] * sizes[k - first])

    def root(self, theta: Array) -> Array:
        """The effects are this matrix times independent standard normals."""
        correlations = np.eye(len(self))
        for position, (j, k) in self.pairs.items():
            correlations[j, k] = correlations[k, j] = theta[position]
        try:
            return theta[self.sds, None] * np.linalg.cholesky(correlations)
        except np.linalg.LinAlgError:
            # A derivative's step may cross the edge from an estimate that is on it.
            values, vectors = np.linalg.eigh(np.nan_to_num(correlations))
            return theta[self.sds, None] * vectors * np.sqrt(np.abs(values))

    def loadings_on(self, frame: pd.DataFrame, *, lenient: bool = False) -> Callable[[Array], list[Array]]:
        """From the `root`: for each variable, rows by standard normals. One row stands for all that are alike."""
        designs = [(own.on(frame, lenient=lenient), own.numbers) for own in self._loadings]
        return lambda root: [design @ root[numbers] for design, numbers in designs]

    @cached_property
    def _sample_designs(self) -> list[Array]:
        return [own.on(self.groups.sample.frame, lenient=True) for own in self._loadings]

    def shifted(self, theta: Array, shifts: Iterable[Array]) -> Array:
        """The parameters, with a shift of each variable's mean."""
        terms = (part.variable.equation.terms for part in self.parts)
        return ShiftedParameters.of(theta, dict(zip(terms, shifts, strict=True)))

    def number_of(self, variable: LatentVariable) -> int:
        return [part.variable for part in self.parts].index(variable)

    def draw(self, theta: Array, rng: np.random.Generator) -> Array:
        """The parameters, with new effects for the sample's groups."""
        effects = (rng.normal(size=(len(self.groups.ids), len(self))) @ self.root(theta).T)[self.groups.codes]
        pairs = zip(self._sample_designs, self._loadings, strict=True)
        return self.shifted(theta, ((design * effects[:, own.numbers]).sum(axis=1) for design, own in pairs))

    def intraclass_correlations(self, theta: Array) -> Array:
        """The effects' share of each variable's variance, at the means of any `scale=`.

        With slopes their variance differs by row, and this takes its mean over the sample (Johnson, 2014).
        """
        centred, shares = self.parameters.centred(theta), []
        root = self.root(centred)
        for own, moments in zip(self._loadings, self._second_moments, strict=True):
            between = np.sum(moments * (root @ root.T)[np.ix_(own.numbers, own.numbers)])
            part, variable = own.part, own.part.variable
            sd = (part.error_sd if variable.sigma is None else centred[variable.sigma]) * variable.centred_factor(theta)
            within = sd**2 if part.nu is None else sd**2 / (1 - 2 / theta[part.nu])
            shares.append(between / (between + within))
        return np.array(shares)

    @cached_property
    def _second_moments(self) -> list[Array]:
        return [own.design.T * own.shares @ own.design for own in self._loadings]

    def sds_of(self, number: int) -> Indices:
        """The positions of one variable's sds."""
        return self.sds[self._loadings[number].numbers]
