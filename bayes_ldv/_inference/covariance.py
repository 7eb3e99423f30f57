"""The four covariances of a maximum likelihood estimate."""

from collections.abc import Callable

import numpy as np

from bayes_ldv._data.frames import level_name
from bayes_ldv._data.sample import identifiers
from bayes_ldv._errors import DataError, DataWarning, SpecificationError, suggestion
from bayes_ldv._families.base import Family
from bayes_ldv._families.estimate import Note, symmetric_root
from bayes_ldv._numerics.compiler import Array

_KINDS = {
    "hessian": "observed information",
    "opg": "outer product of scores",
    "robust": "robust",
    "cluster": "clustered",
}


class CovarianceChoice:
    """Checks the request before any fitting is done."""

    def __init__(self, family: Family, kind: str = "hessian", cluster: str | None = None) -> None:
        if not isinstance(kind, str) or kind not in _KINDS:
            raise SpecificationError(f"cov={kind!r} is not an option. {suggestion(kind, _KINDS)}")
        if (kind == "cluster") != (cluster is not None):
            raise SpecificationError("Clustered standard errors need both cov='cluster' and cluster='the id column'.")
        self._kind, self._family, self.description = kind, family, _KINDS[kind]
        self._n_terms = family.n_units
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
        if self._kind not in ("robust", "cluster") or self._n_terms > len(self._family.parameters):
            return []
        text = (
            f"There are only {self._n_terms} clusters for {len(self._family.parameters)} parameters, so the covariance "
            "is singular and the standard errors are not reliable. Use cov='hessian', or finer clusters."
        )
        return [Note(DataWarning, text)]

    def root(self, inverse_root: Array, scores: Callable[[], Array]) -> Array:
        """A square root of the covariance, from one of the inverse information and the units' scores."""
        if self._kind == "hessian":
            return inverse_root
        # In these coordinates the information is the identity.
        whitened, weights = scores() @ inverse_root, self._family.unit_weights
        weighted = whitened if weights is None else whitened * weights[:, None]
        if self._kind == "cluster":
            sums = np.array([np.bincount(self._clusters, column) for column in weighted.T]).reshape(-1, self._n_terms)
            return inverse_root @ symmetric_root(sums @ sums.T * self._n_terms / (self._n_terms - 1))
        outer = whitened.T @ weighted
        if self._kind == "robust":
            return inverse_root @ symmetric_root(outer)
        values, vectors = np.linalg.eigh(outer)
        if values.min(initial=1.0) < 1e-10:
            raise DataError(
                "The outer product of the scores is singular: some parameter rests on too few rows. Use cov='hessian'."
            )
        return inverse_root @ (vectors / np.sqrt(values))
