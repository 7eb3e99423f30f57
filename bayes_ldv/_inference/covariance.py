"""The covariances of a maximum likelihood estimate, and of any total of the units' scores."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np

from bayes_ldv._data.frames import level_name
from bayes_ldv._data.sample import identifiers
from bayes_ldv._errors import DataError, DataWarning, SpecificationError, suggestion
from bayes_ldv._families.base import Family
from bayes_ldv._families.estimate import Estimate, Note, symmetric_root
from bayes_ldv._numerics.compiler import Array

SURVEY = "survey"
_KINDS = {
    "hessian": "observed information",
    "opg": "outer product of scores",
    "robust": "robust",
    "cluster": "clustered",
}


class CovarianceChoice:
    """Checks the request before any fitting is done. With no `kind` it is the survey's design, if there is one.

    For a test or a refit that must treat the sample as a fit did, take `CovarianceChoice.of(family, estimate)`. Pass
    that to `maximum_likelihood`, or use its `spread` of any scores with its `df`.
    """

    def __init__(self, family: Family, kind: str | None = None, cluster: str | None = None) -> None:
        self._family, self._n_terms, self.design = family, family.n_units, family.design
        # The degrees of freedom of tests and intervals.
        self.df: float = np.inf if self.design is None else self.design.df
        if self.design is not None:
            if cluster is not None or kind not in (None, SURVEY):
                raise SpecificationError(
                    f"{'cluster=' if cluster is not None else f'cov={kind!r}'} does not work with survey=, whose "
                    "design gives the standard errors. Leave out cov= and cluster=, and name any clusters as its 'psu'."
                )
            self.kind, self.description = SURVEY, self.design.description
            return
        kind = "hessian" if kind is None else kind
        if not isinstance(kind, str) or kind not in _KINDS:
            raise SpecificationError(f"cov={kind!r} is not an option. {suggestion(kind, _KINDS)}")
        if (kind == "cluster") != (cluster is not None):
            raise SpecificationError("Clustered standard errors need both cov='cluster' and cluster='the id column'.")
        self.kind, self.description = kind, _KINDS[kind]
        if kind == "robust" and family.units is not None:
            self.description += f", by {family.unit_name}"
        if cluster is not None:
            self._clusters = self._cluster_of_unit(cluster)
            self._n_terms = int(self._clusters.max()) + 1
            if self._n_terms < 2:
                raise DataError(
                    f"cluster= names {cluster!r}, which has one value only. Name a column with many clusters."
                )
            self.description += f" by {cluster} ({self._n_terms:,} clusters)"

    @classmethod
    def of(cls, family: Family, estimate: Estimate) -> Self:
        """The choice that an estimate was made with, for its own family or for another on the same rows."""
        settings: dict[str, Any] = estimate.settings
        return cls(family, settings.get("cov"), settings.get("cluster"))

    @classmethod
    def curvature(cls, family: Family) -> Self:
        """The inverse information whatever the design, for a fit that only guides another."""
        choice = cls(family)
        choice.kind, choice.description, choice.design, choice.df = "hessian", _KINDS["hessian"], None, np.inf
        return choice

    @property
    def is_grouped(self) -> bool:
        """Whether units are not independent and equally informative, even if the model is right."""
        return self.kind in ("cluster", SURVEY)

    @property
    def freedom(self) -> float:
        """The degrees of freedom of `spread`."""
        return self._n_terms - 1 if self.design is None else self.design.df

    @property
    def weights(self) -> Array:
        weights = self._family.unit_weights
        return np.ones(self._family.n_units) if weights is None else weights

    def _cluster_of_unit(self, name: str) -> np.ndarray:
        family = self._family
        codes, _ = identifiers(family.sample.frame, name, "cluster=")
        if family.units is None or family.unit_ids is None:
            return codes
        clusters = np.empty(family.n_units, dtype=np.int64)
        clusters[family.units] = codes
        if (split := clusters[family.units] != codes).any():
            unit = level_name(family.unit_ids[family.units[split.argmax()]])
            raise DataError(
                f"The {family.unit_name} {unit} lies in several clusters of {name!r}. A cluster must hold each one "
                "whole."
            )
        return clusters

    def notes(self) -> list[Note]:
        if self.kind not in ("robust", "cluster") or self._n_terms > len(self._family.parameters):
            return []
        text = (
            f"There are only {self._n_terms} clusters for {len(self._family.parameters)} parameters, so the covariance "
            "is singular and the standard errors are not reliable. Use cov='hessian', or finer clusters."
        )
        return [Note(DataWarning, text)]

    def spread(self, scores: Array) -> Array:
        """D, such that D D' is the covariance of the weighted total of `scores`: units by quantities, unweighted.

        It is the design's, the clusters', or else that of independent units. D has a row for each quantity.
        """
        if self.design is not None:
            return self.design.deviations(scores)
        weights = self._family.unit_weights
        if self.kind != "cluster":
            return scores.T if weights is None else scores.T * np.sqrt(weights)
        weighted = scores.T if weights is None else scores.T * weights
        sums = np.array([np.bincount(self._clusters, row) for row in weighted]).reshape(-1, self._n_terms)
        return sums * np.sqrt(self._n_terms / (self._n_terms - 1))

    def root(self, inverse_root: Array, scores: Callable[[], Array]) -> Array:
        """A square root of the covariance, from one of the inverse information and the units' scores."""
        if self.kind == "hessian":
            return inverse_root
        # In these coordinates the information is the identity.
        spread = self.spread(scores() @ inverse_root)
        if self.kind != "opg":
            return inverse_root @ symmetric_root(spread @ spread.T)
        values, vectors = np.linalg.eigh(spread @ spread.T)
        if values.min(initial=1.0) < 1e-10:
            raise DataError(
                "The outer product of the scores is singular: some parameter rests on too few rows. Use cov='hessian'."
            )
        return inverse_root @ (vectors / np.sqrt(values))
