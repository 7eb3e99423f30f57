"""Regressors that give each cluster its own coefficient, in a bootstrap that draws whole clusters."""

import numpy as np
import pandas as pd

from bayes_ldv._analysis.term_columns import factors_by_column, positions_of
from bayes_ldv._data.frames import is_numeric, plain
from bayes_ldv._errors import SpecificationError
from bayes_ldv._families.base import Family
from bayes_ldv._numerics.compiler import Indices


def naming_columns(family: Family, clusters: Indices) -> list[str]:
    """The columns that only tell the clusters apart: a factor with a level for each, or a set of dummies.

    Each drawn cluster takes these from the original cluster of the same number. So every level occurs in every
    resample, and a cluster that is drawn twice has two coefficients, as two clusters would.
    """
    frame, count = family.sample.frame, clusters.max() + 1
    factors, dummies = [], []
    for name in family.variables:
        column = plain(frame[name])
        is_factor = any(name in terms.levels for terms in family.terms.values())
        codes = pd.factorize(column, use_na_sentinel=False)[0]
        n_values, n_pairs = codes.max() + 1, len(np.unique(codes * count + clusters))
        if is_factor and n_pairs == n_values > count:
            raise SpecificationError(
                f"Each level of {name!r} lies in one cluster, so a resample would lack some of its coefficients. Draw "
                f"its levels with cluster={name!r}, or use mle(cov='cluster')."
            )
        if is_factor and n_pairs == n_values == count:
            factors.append(name)
        elif n_pairs == count and n_values == 2 and is_numeric(column):
            dummies += [name] * (len(np.unique(clusters[column.to_numpy(float) != 0])) == 1)
    return factors + dummies * bool(len(dummies) >= count - 1)


def cluster_specific(family: Family, names: list[str]) -> list[str]:
    """The parameters that belong to one cluster: the dummies, and whatever is measured at the base cluster."""
    parameters, found = family.parameters, set[int]()
    for block, terms in family.terms.items():
        own = {factor for factor in terms.formula.factors if set(names) & set(factor.columns)}
        columns = factors_by_column(terms)
        at_base = [factors - own for factors in columns.values() if factors & own]
        found.update(positions_of(family, block, [name for name in columns if columns[name] - own in at_base]))
        if set() in at_base and block.startswith("beta"):
            found.update(parameters.cutpoints_of(block).tolist())
        elif set() in at_base and block == "delta":
            found |= set(np.flatnonzero(parameters.gain[0]).tolist())
    return [parameters.labels[k] for k in sorted(found)]
