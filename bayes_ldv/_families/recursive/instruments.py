"""What identifies an equation whose regressors are responses, or which another response selects."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_ldv._errors import IdentificationWarning, SpecificationError, listing
from bayes_ldv._families.estimate import Note
from bayes_ldv._families.recursive.equations import Equations
from bayes_ldv._families.recursive.exclusion import excluded_columns
from bayes_ldv._numerics.compiler import Array, Indices

# Staiger and Stock's (1997) rule of thumb for a first-stage F.
STRONG = 10.0
# A column adds nothing if others leave less than this share of it: rounding in a file, no more.
_SPANNED = 1e-5


@dataclass(frozen=True)
class FirstStage:
    """The F of a linear regression of an endogenous regressor on the instruments and the other, outside, regressors.

    With several endogenous regressors it is Sanderson and Windmeijer's (2016), which asks what the instruments explain
    of one beyond the others. It is NaN where there are too few instruments.
    """

    instruments: list[str]
    statistic: float
    df: tuple[int, float]


def _span(columns: Array, outside: Array | None = None) -> Array:
    """An orthonormal basis of these columns, less what the orthonormal columns `outside` span."""
    lengths = np.linalg.norm(columns, axis=0)
    columns = columns[:, lengths > 0] / lengths[lengths > 0]
    basis, sizes, _ = np.linalg.svd(columns if outside is None else _less(columns, outside), full_matrices=False)
    return basis[:, sizes > (1e-11 if outside is None else _SPANNED)]


def _less(columns: Array, basis: Array) -> Array:
    return columns - basis @ (basis.T @ columns)


@dataclass(eq=False)
class Instruments:
    equations: Equations

    def require_identified(self) -> None:
        for k in range(len(self.equations.outcomes)):
            self._require_identified(k)

    def _weighted(self, columns: list[Array], rows: Indices, *, centred: bool = True) -> Array:
        weights = self.equations.sample.frequencies[rows]
        matrix = np.array([column[rows] for column in columns]).reshape(len(columns), len(rows)).T
        return (matrix - (weights @ matrix / weights.sum() if centred else 0)) * np.sqrt(weights)[:, None]

    def _require_identified(self, k: int) -> None:
        """The errors of continuous responses act as further regressors, so the equation's own must not span them."""
        outcomes, recursion = self.equations.outcomes, self.equations.recursion
        variable, rows = outcomes[k].variable, outcomes[k].variable.equation.rows
        normal = [
            j for j in recursion.ancestors(k) if outcomes[j].kind == "continuous" and outcomes[j].variable.is_textbook
        ]
        normal = [j for j in normal if np.isin(rows, outcomes[j].variable.equation.rows).all()]
        if not normal or variable.scale:
            return
        errors = np.zeros((len(normal), len(self.equations.sample)))
        for error, j in zip(errors, normal, strict=True):
            # Any coefficients will do but those that happen to be 0, as weak instruments' nearly are.
            equation = outcomes[j].variable.equation
            slopes = np.random.default_rng(j).uniform(1, 2, len(equation)) / [
                own[equation.rows].std() or 1 for own in equation.columns
            ]
            y = outcomes[j].response.values[equation.rows]
            error[equation.rows] = y / y.std() - equation.times(slopes)
        equation = variable.equation
        is_centred = equation.has_intercept or equation.centred
        own = _span(
            self._weighted([c for c in equation.columns if not is_centred or np.ptp(c[rows])], rows, centred=is_centred)
        )
        if (
            _span(self._weighted(list(errors), rows, centred=is_centred), own).shape[1] < len(normal)
            and not variable.margin.positions
        ):
            parents, found = [outcomes[j].name for j in recursion.parents[k]], self._excluded(k)
            has = f"too few excluded instruments ({listing(found)})" if found else "no excluded instrument"
            raise SpecificationError(
                f"The equation of {outcomes[k].name!r} is not identified: it has the endogenous regressor(s) "
                f"{listing(parents)}, and {has}. For each of them, add a variable to its equation that is left out of "
                f"this one. If one is exogenous, remove its equation."
            )

    def _excluded(self, k: int) -> dict[str, list[Array]]:
        """The outside variables that reach an equation only through its endogenous regressors, with their columns."""
        outcomes, found = self.equations.outcomes, dict[str, list[Array]]()
        for j in self.equations.recursion.ancestors(k):
            equation = outcomes[j].variable.equation
            inside = {name for own in self._endogenous(j) for name in equation.terms.entered_by(own)}
            for name, places in excluded_columns(equation, outcomes[k].variable.equation).items():
                if columns := [equation.columns[at] for at in places if equation.names[at] not in inside]:
                    found[name] = [*found.get(name, []), *columns]
        return found

    def _endogenous(self, k: int) -> list[str]:
        """The columns of responses among an equation's regressors."""
        outcomes = self.equations.outcomes
        formulas = [outcomes[j].variable.equation.terms.formula for j in self.equations.recursion.parents[k]]
        own = outcomes[k].variable.equation.terms.variables
        return [name for formula in formulas for name in formula.response.columns if name in own]

    @cached_property
    def first_stages(self) -> dict[tuple[int, int], FirstStage]:
        """By the regressor's equation, and the one that it enters."""
        parents = self.equations.recursion.parents
        return {
            (j, k): stage for k in parents if parents[k] for j, stage in zip(parents[k], self._stages(k), strict=True)
        }

    def _stages(self, k: int) -> list[FirstStage]:
        outcomes, excluded = self.equations.outcomes, self._excluded(k)
        equation, parents = outcomes[k].variable.equation, self.equations.recursion.parents[k]
        inside = {name for own in self._endogenous(k) for name in equation.terms.entered_by(own)}
        outside = [column for name, column in zip(equation.names, equation.columns, strict=True) if name not in inside]
        columns = [column for own in excluded.values() for column in own]
        values = [outcomes[j].response.values for j in parents]
        rows = equation.rows[np.isfinite([column[equation.rows] for column in (*columns, *values)]).all(axis=0)]
        controls = _span(self._weighted([column for column in outside if np.ptp(column[rows])], rows))
        basis, y = _span(self._weighted(columns, rows), controls), _less(self._weighted(values, rows), controls)
        size = float(self.equations.sample.frequencies[rows].sum())
        df = basis.shape[1] - len(parents) + 1, size - 1 - controls.shape[1] - basis.shape[1]
        stages = []
        for own, others in ((y[:, place], np.delete(y, place, axis=1)) for place in range(len(parents))):
            left = own - others @ np.linalg.lstsq(basis.T @ others, basis.T @ own)[0]
            explained = float(np.sum((basis.T @ left) ** 2))
            statistic = explained / df[0] / (left @ left - explained) * df[1] if min(df) > 0 else np.nan
            stages.append(FirstStage(list(excluded), float(statistic), df))
        return stages

    def functional_form_notes(self) -> list[Note]:
        outcomes, texts = self.equations.outcomes, []
        for k, outcome in enumerate(outcomes):
            stages = {outcomes[j].name: self.first_stages[j, k] for j in self.equations.recursion.parents[k]}
            if lacking := [name for name, stage in stages.items() if stage.df[0] < 1]:
                has = "too few excluded instruments" if stages[lacking[0]].instruments else "no excluded instrument"
                texts.append(
                    f"The equation of {outcome.name!r} has {has} for {listing(lacking)}, so only the functional form "
                    "and the assumption of normal errors identify it. Add a variable that moves that regressor but "
                    "not this outcome, or treat the estimate as fragile."
                )
            texts += [
                f"No variable enters the equation of {outcomes[j].name!r}, which selects {outcome.name!r}, without "
                "entering that outcome's, so only the assumption of normal errors identifies their correlation. Add a "
                "variable that moves selection but not the outcome, or treat the correction as fragile."
                for j in self.equations.gates[k].keepers
                if outcomes[j].exact is None
                and not excluded_columns(outcomes[j].variable.equation, outcome.variable.equation)
            ]
        return [Note(IdentificationWarning, text) for text in texts]

    def weakness_notes(self) -> list[Note]:
        names = self.equations.names
        texts = [
            f"The instruments of {names[j]!r} in the equation of {names[k]!r} ({listing(stage.instruments)}) are weak: "
            f"the first-stage F is {stage.statistic:.1f}, below the rule of thumb of {STRONG:g}. Standard errors and "
            "Wald tests may mislead. See identification(), and model.sensitivity() for what the answer rests on."
            for (j, k), stage in self.first_stages.items()
            if stage.statistic < STRONG
        ]
        return [Note(IdentificationWarning, text) for text in texts]
