"""Predictions row by row."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayes_ldv._analysis.uncertainty import COLUMNS, Function, Uncertainty
from bayes_ldv._data.frames import as_frame, row_name
from bayes_ldv._errors import DataWarning, SpecificationError, listing, suggestion, warn
from bayes_ldv._families.base import Family, Predictor
from bayes_ldv._families.choice.conditional import Conditional
from bayes_ldv._families.choice.multinomial import Multinomial
from bayes_ldv._families.groups.averages import OfKnownGroups
from bayes_ldv._families.links import LOGIT, PROBIT, Link
from bayes_ldv._families.recursive.family import JointFamily
from bayes_ldv._families.recursive.questions import OPTIONS, Question
from bayes_ldv._families.single.binary import Binary
from bayes_ldv._inference.extension import offset_places
from bayes_ldv._inference.result import Result
from bayes_ldv._numerics.compiler import Array, Indices, Mask

# How many numbers, rows times outputs times draws, a posterior holds at once.
_CELLS_AT_ONCE = 20_000_000
_GROUPS = ("new", "known")


def endogenous(family: Family) -> list[str]:
    """The columns that are the response of one equation and a regressor in another."""
    formulas = [terms.formula for terms in family.terms.values()]
    responses = {name for formula in formulas for response in formula.responses for name in response.columns}
    return [name for name in family.variables if name in responses] if family.parameters.joined else []


def _refusal(family: Family, option: str, audience: str) -> SpecificationError:
    if names := endogenous(family):
        return SpecificationError(
            f"{option} does not apply here, since {listing(names)} is both a response and a regressor. Leave it out"
            + (", or use given= and total=." if "given" in family.prediction_options else ".")
        )
    return SpecificationError(f"{option} is for {audience}, not {family.title}. Leave it out.")


def _advice(family: Family, what: Any) -> str:
    names = what if isinstance(what, list | tuple) else [what]
    if names and all(isinstance(name, str) and name in family.variables for name in names):
        return (
            f"To choose regressors, write effects(variables={what!r}) or margins(at={{{names[0]!r}: [...]}}). "
            f"what= takes {listing(family.quantities)}."
        )
    return suggestion(what, family.quantities)


@dataclass(frozen=True)
class Quantity:
    """A checked request for something that a family predicts."""

    family: Family
    what: str
    options: dict[str, Any]
    # Whether it is for each row's own group, given that group's data.
    is_known: bool = False

    @classmethod
    def of(
        cls, family: Family, what: str | None, *, split: bool = False, group: Any = "new", **options: Any
    ) -> "Quantity":
        if not isinstance(group, str) or group not in _GROUPS:
            raise SpecificationError(
                f"group={group!r} is not an option here. Use 'new' to average over all groups, or 'known' for each "
                "row's own. To average within groups, use by=."
            )
        if group == "known":
            if not hasattr(family, "for_known_groups") or family.unit_name != "group":
                raise _refusal(family, "group='known'", "models with group effects")
            if offset_places(family):
                raise SpecificationError(
                    "group='known' does not work with offsets from PyMC. Make the groups' effects an offset too, in "
                    "place of group=: predictions then use each row's own."
                )
            return replace(cls.of(family, what, split=split, **options), is_known=True)
        given = {name: value for name, value in options.items() if value is not None}
        given = {name: value for name, value in given.items() if name != "total" or value is not False}
        if refused := [f"{name}=" for name in OPTIONS if name in given and name not in family.prediction_options]:
            raise SpecificationError(
                f"{' and '.join(refused)} is for system(), multivariate_probit(), and selection models with normal "
                f"errors in which a response is a regressor. {family.title} is none of those. Leave it out."
            )
        if question := cls(family, what or "", given).question:
            if others := [f"{name}=" for name in given if name not in OPTIONS] + ["split=True"] * split:
                raise SpecificationError(
                    f"{others[0]} does not apply to one equation of a system. Choose that with equation=, condition "
                    "with given=, and compare total=True with the default for what runs through other responses."
                )
            return cls(family, question.what, given)
        if refused := [f"{name}=" for name in given if name not in family.prediction_options]:
            raise _refusal(family, " and ".join(refused), "models with binary selection rules")
        if what is not None and (not isinstance(what, str) or what not in family.quantities):
            raise SpecificationError(
                f"what={what!r} is not something that {family.title} predicts. {_advice(family, what)}"
            )
        if split:
            if "conditional" not in family.quantities or not family.parameters.joined:
                raise _refusal(family, "split=True", "selection models")
            if what not in (None, "conditional"):
                raise SpecificationError(f"split=True splits the conditional mean, not what={what!r}. Leave one out.")
            return cls(family, "parts", given)
        # A pattern or a regime is something to condition on, which the mean of a switching model does not do.
        default = "conditional" if given and family.quantities[0] == "mean" else family.quantities[0]
        return cls(family, what or default, given)

    @cached_property
    def question(self) -> Question | None:
        """What it asks, if it is about one chosen equation."""
        family, options = self.family, {name: self.options[name] for name in (*OPTIONS, "held") if name in self.options}
        if isinstance(family, JointFamily) and (options or family.only_by_equation):
            return Question.read(family.equations, self.what or None, **options)
        return None

    def holding(self, *names: Any) -> "Quantity":
        """The same, once the user has set these columns: a response among them no longer follows its equation."""
        if self.question is None:
            return self
        return replace(self, options=self.options | {"held": (*self.options.get("held", ()), *names)})

    def require_level(self, result: Result, what: str) -> None:
        """Refuse what needs the outcome's level, where the estimator gives only its slopes."""
        if result.estimate.is_series and self.what != "probability":
            raise SpecificationError(
                f"{what} needs the outcome's intercept, sigma or rho, which a series estimator does not identify. It "
                "gives effects(what='latent'), and anything with what='probability'. For the rest, use mle()."
            )

    def require_valid(self, result: Result) -> None:
        """Two steps can give a negative sigma, which would turn probabilities round."""
        parameters, theta = self.family.parameters, result.theta[: len(self.family.parameters)]
        if self.what != "latent":
            self.require_level(result, "split=True" if self.what == "parts" else f"what={self.what!r}")
        if self.what != "latent" and (negative := np.flatnonzero((parameters.kinds == "positive") & (theta < 0))).size:
            raise SpecificationError(
                f"{parameters.labels[negative[0]]} is negative in this fit, so it predicts nothing but what='latent'. "
                "Use mle() or sample()."
            )

    def on(self, frame: pd.DataFrame) -> Predictor:
        family, question = self.family, self.question
        predictor = question.predictor(frame) if question else family.predictor(frame, self.what, **self.options)
        if self.is_known:
            predictor = family.for_known_groups(frame, predictor)  # type: ignore[attr-defined]
        if self.what != "parts":
            return predictor
        outputs = [*(predictor.outputs or ()), "total"]
        with_total = np.column_stack([np.eye(len(outputs) - 1), np.ones(len(outputs) - 1)])
        return replace(predictor, evaluate=lambda theta: predictor.evaluate(theta) @ with_total, outputs=outputs)

    def link(self, predictor: Predictor) -> Link | None:
        """For a probability, the scale on which its estimate is most nearly normal."""
        if not predictor.description.startswith("P("):
            return None
        return LOGIT if isinstance(self.family, Conditional | Multinomial) else getattr(self.family, "link", PROBIT)


def why_lacking(family: Family, frame: pd.DataFrame, rows: Mask) -> str:
    """Why a quantity cannot be computed on these rows."""
    empty = [name for name in family.variables if name in frame.columns and frame[name][rows].isna().any()]
    cause = f"{listing(empty)} is empty" if empty else "a term or the quantity is not finite"
    return (
        f"{rows.sum():,} of {len(rows):,} row(s), the first being row {row_name(frame, rows.argmax())}: {cause} there"
    )


def _chunks(family: Family, frame: pd.DataFrame, size: int) -> list[Indices]:
    """Rows in pieces of about this size, with each choice set kept whole."""
    unit = family.choice_sets(frame).case if isinstance(family, Conditional) else np.arange(len(frame))
    piece = (np.cumsum(np.bincount(unit)) // size)[unit]
    return list(pd.Series(piece).groupby(piece).indices.values())


def _binary_index(family: Family, frame: pd.DataFrame) -> Function | None:
    if not isinstance(family, Binary) or family.groups:
        return None
    moments = family.moments(frame)
    return lambda theta: np.divide(*moments(theta))[:, None]


def _add_doubt_about_effects(values: Array, spread: Array, link: Link | None, level: float) -> None:
    """What a group's data leave unknown of its effects widens the interval, on the link's scale if there is one."""
    estimate, se, lower, upper = np.moveaxis(values, -1, 0)
    there, back = (link.index, link.probability) if link else (np.asarray, np.asarray)
    se[:], middle = np.hypot(se, spread), there(estimate)
    reach = ndtri((1 + level) / 2) * spread / (link.density(middle) if link else 1.0)
    for end, sign in ((lower, -1), (upper, 1)):
        end[:] = np.where(np.isfinite(reach), back(middle + sign * np.hypot(there(end) - middle, reach)), end)


def predict(result: Result, quantity: Quantity, data: Any, level: float, *, progress: bool = True) -> pd.DataFrame:
    family, result = result.family, result.whole
    quantity.require_valid(result)
    quantity.require_level(result, "This prediction")
    if isinstance(data, str) and data in family.quantities:
        raise SpecificationError(f"The first argument of predict() is the data. Write predict(what={data!r}).")
    if data is None:
        result.refuse_pooled("predict() without data", "Pass the rows to predict.")
    elif result.has_offsets:
        remedy = "Leave out the data for the rows in use, or use margins(at=...) to change their regressors."
        result.refuse_extended("predict() on other data", "its offsets are known only for the rows in use", remedy)
    frame = family.sample.frame if data is None else as_frame(data)
    if not len(frame):
        raise SpecificationError("The data have no rows to predict. Check the filter that made them.")
    frame = frame if data is None else family.prepare(frame)
    predictor = quantity.on(frame)
    link, outputs = quantity.link(predictor), predictor.outputs
    with np.errstate(all="ignore"), Uncertainty(result, level, progress=progress) as summarise:
        if (thetas := result.thetas) is None:
            values = summarise(predictor.evaluate, link, _binary_index(family, frame) if link else None)
        else:
            values = np.empty((len(frame), len(outputs or [0]), len(COLUMNS)))
            chunks = _chunks(family, frame, max(_CELLS_AT_ONCE // (len(thetas) * values.shape[1]), 1))
            summarise.parts = len(chunks)
            for rows in chunks:
                values[rows] = summarise(quantity.on(frame.iloc[rows]).evaluate)
        finite = np.isfinite(predictor.evaluate(result.theta))
        if isinstance(predictor, OfKnownGroups):
            _add_doubt_about_effects(values, predictor.spread(result.theta), link, level)
    if not finite.all():
        values[~finite] = np.nan
        warn(f"The prediction is NaN in {why_lacking(family, frame, ~finite.all(axis=1))}.", DataWarning)
    index = frame.index
    if outputs is not None:
        rows = index.repeat(len(outputs))
        levels = [rows.get_level_values(k) for k in range(rows.nlevels)]
        index = pd.MultiIndex.from_arrays([*levels, pd.Index(list(outputs) * len(frame), name=predictor.output_name)])
    return summarise.table(values, index, predictor.description)
