"""The user's model as a recipe for the same model on other data, with the checks that it really is the same."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_ldv._data.sample import describe_dropped
from bayes_ldv._errors import DataError, SpecificationError, listing
from bayes_ldv._families.base import Family
from bayes_ldv._inference.priors.joint import FLAT, Prior
from bayes_ldv._numerics.compiler import Array, Indices
from bayes_ldv._studies.fingerprint import fingerprint
from bayes_ldv._studies.journal import Record

_MOST_ROWS = 20_000_000


@dataclass(frozen=True, eq=False)
class Template:
    build: Callable[[pd.DataFrame], Family]
    frame: pd.DataFrame
    # As `Prior` takes them.
    priors: Any
    weights: str | None

    @classmethod
    def of(
        cls, build: Callable[[pd.DataFrame], Family], family: Family, prior: Prior, weights: str | None
    ) -> "Template":
        return cls(build, family.sample.frame, prior.given or (FLAT if prior.is_flat else None), weights)

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def family(self) -> Family:
        return self.build(self.frame)

    @cached_property
    def prior(self) -> Prior:
        return Prior(self.family.parameters, self.priors)

    def identity(self) -> Record:
        """Every column counts, since the user's own functions may read any."""
        return {
            "model": fingerprint(self.build),
            "data": fingerprint(self.frame),
            "priors": fingerprint(self.prior.describe()),
        }

    def counts(self, weights: Array, purpose: str) -> Indices:
        if (fractional := weights % 1 != 0).any():
            raise SpecificationError(
                f"{purpose} treats a weight as a number of identical rows, but {self.weights!r} has the value "
                f"{weights[fractional][0]:g}. Use whole numbers, or a model without weights=."
            )
        return weights.astype(np.int64)

    def unweighted(self) -> "Template":
        """One row for each observation. A row of weight 5 stands for five people, who need five simulated outcomes."""
        family = self.family
        if self.weights is None:
            return self
        counts = self.counts(family.sample.frequencies, "Simulation")
        if counts.sum() > _MOST_ROWS:
            raise SpecificationError(
                f"The weights in {self.weights!r} stand for {counts.sum():,} rows, each of which needs its own "
                f"simulated outcome, and the limit is {_MOST_ROWS:,}. Use a model without weights=."
            )
        rows = np.repeat(np.arange(len(counts)), counts)
        # In a panel the copies stay in their group; the copies of a choice are new cases.
        copies = np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]
        frame = self.take(rows, copies, same_groups=family.unit_weights is None)
        return replace(self, frame=frame.assign(**{self.weights: 1}))

    def take(self, rows: Indices, copies: Indices | None, *, same_groups: bool = False) -> pd.DataFrame:
        """These rows. The same group or case gets a new id for each value of `copies`."""
        frame, family = self.frame.iloc[rows].reset_index(drop=True), self.family
        renamed = dict([family.case_ids]) if family.case_ids else {}
        if family.units is not None and family.unit_ids is not None and not same_groups:
            renamed[family.unit_ids.name] = family.units
        if copies is not None:
            for name, codes in renamed.items():
                frame[name] = pd.factorize(copies * (codes.max() + 1) + codes[rows])[0]
        return frame

    def rebuilt(self, frame: pd.DataFrame, rows: Indices | None = None, renamed: Sequence[str] = ()) -> Family:
        """The family on a frame that has the regressors of the template's `rows`, which are all of them by default.

        The columns `renamed` have other values than in those rows.
        A `DataError` is bad luck with this data set. A `SpecificationError` means that the study cannot be trusted.
        """
        family, own = self.build(frame), self.family
        if family.sample.dropped:
            raise SpecificationError(
                f"A new data set loses rows ({describe_dropped(family.sample.dropped)}), which would bias the study. "
                "Any row can be selected in a simulation, so each needs every regressor, at levels that selected rows "
                "have. Fill in or remove the rows that lack one."
            )
        labels, wanted = family.parameters.labels, own.parameters.labels
        if labels != wanted or family.parameters.hidden != own.parameters.hidden:
            changed = [label for label in wanted if label not in labels] or wanted
            raise DataError(f"A level or a pattern does not occur in this data set, which changes {listing(changed)}.")
        for block, terms in family.terms.items():
            # Another equation's response may be a regressor here, and was then simulated too.
            moved = {response.name for response in own.responses} if rows is None else set(renamed)
            expected = [old if rows is None else old[rows] for old in own.terms[block].values.values()]
            if moved.intersection(terms.formula.columns):
                expected = list(own.terms[block].values_on(frame, lenient=True).T)
            for (name, new), old in zip(terms.values.items(), expected, strict=True):
                if len(new) != len(old):
                    raise SpecificationError(
                        f"Simulated data have {len(new):,} rows, and the model {len(old):,}. Keep the model's rows."
                    )
                if (np.abs(new - old) > 1e-9 * np.nanmax(np.abs(old))).any():
                    raise SpecificationError(
                        f"The term {name!r} takes other values in each new data set, as center(), scale(), poly() and "
                        "splines do when the rows change, so its coefficient would change its meaning. Compute it "
                        "once, as a column, and put that in the formula."
                    )
        return family


def rehearse(step: Callable[[], object]) -> None:
    """Raise now the `SpecificationError` that would otherwise end every replication."""
    with suppress(DataError):
        step()
