"""Leave-one-out cross-validation by Pareto-smoothed importance sampling, and comparison by it."""

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from bayes_ldv._analysis.checks.pointwise import blocks
from bayes_ldv._analysis.checks.psis import left_out
from bayes_ldv._analysis.progress import Bar
from bayes_ldv._errors import ConvergenceWarning, DataError, SpecificationError, warn
from bayes_ldv._families.base import Family
from bayes_ldv._families.estimate import ESTIMATED
from bayes_ldv._families.recursive.family import JointFamily
from bayes_ldv._families.single.continuous import Continuous
from bayes_ldv._families.single.hurdle import Hurdle
from bayes_ldv._inference.extension import for_kernels
from bayes_ldv._inference.result import Result
from bayes_ldv._numerics.compiler import Array, Indices, Mask

# Observations that weights may stand for.
_MOST_REPEATED = 20_000_000
# Units smoothed in one call: enough to spread its fixed cost, and few enough to stay in the processor's cache.
_BATCH = 64
# As many as sample a posterior's usual four chains.
_MOST_THREADS = 4
_known: WeakKeyDictionary[Result, Array] = WeakKeyDictionary()


def repeats(weights: Array | None, size: int, purpose: str) -> Indices:
    """How many times each unit occurs."""
    if weights is None:
        return np.ones(size, dtype=np.int64)
    if (fractional := weights % 1 != 0).any():
        raise SpecificationError(
            f"{purpose} treats a weight as a number of repeated rows, but one weight is {weights[fractional][0]:g}. "
            "Use whole numbers, or fit without weights=."
        )
    if weights.sum() > _MOST_REPEATED:
        raise SpecificationError(
            f"{purpose} treats a weight as a number of repeated rows, and these sum to {weights.sum():,.0f}. The limit "
            f"is {_MOST_REPEATED:,}. If they are sampling weights, they belong in survey=."
        )
    return weights.astype(np.int64)


def require_pointwise_likelihood(result: Result, what: str) -> None:
    result.refuse_pooled(what)
    result.family.refuse_survey(
        what,
        "the corrected draws are no likelihood times a prior, and rows of one PSU are not independent",
        "Judge a term by probability() or derived(), or by wald() on mle().",
    )


def loo(result: Result, *, progress: bool = True) -> Any:
    """With frequency weights one repeat is left out at a time, as it would be from the repeated rows."""
    import xarray as xr
    from arviz_stats.utils import ELPDDataLOO

    from bayes_ldv._inference.posterior.idata import observed_coords

    family, thetas = result.family, result.thetas
    assert thetas is not None
    require_pointwise_likelihood(result, "loo()")
    times = repeats(family.unit_weights, family.n_units, "loo()")
    if result not in _known:
        with Bar("Cross-validating", show=progress) as bar:
            _known[result] = _by_unit(result, bar)
    elpd, shape, effective = np.repeat(_known[result], times, axis=0).T
    good_k = min(1 - 1 / np.log10(len(thetas)), 0.7)
    if bad := int((shape > good_k).sum()):
        warn(
            f"LOO is unreliable for {bad:,} {family.unit_name}(s), whose Pareto k is above {good_k:.2f}: leaving "
            "one out changes the posterior too much. Find them in .pareto_k, and treat elpd as too high.",
            ConvergenceWarning,
        )
    dim, ids = next(iter(observed_coords(family).items()))
    coords = {dim: ids} if len(ids) == len(elpd) else {dim: np.arange(len(elpd)), "unit": (dim, np.repeat(ids, times))}
    return ELPDDataLOO(
        elpd=float(elpd.sum()),
        se=float(np.sqrt(len(elpd) * elpd.var())),
        p=float(effective.sum()),
        n_samples=len(thetas),
        n_data_points=len(elpd),
        scale="log",
        warning=bool(bad),
        good_k=good_k,
        elpd_i=xr.DataArray(elpd, coords, dim, name="elpd_i"),
        pareto_k=xr.DataArray(shape, coords, dim, name="pareto_k"),
    )


def _by_unit(result: Result, bar: Bar) -> Array:
    from arviz_stats.base import array_stats
    from joblib import cpu_count

    family, draws, thetas = result.family, result.estimate.draws, result.whole.thetas
    assert draws is not None and thetas is not None
    shown = np.moveaxis(draws[..., result.estimate.has(ESTIMATED)], 2, 0)
    efficiency = array_stats.ess(shown, method="mean").mean() / len(thetas) if len(draws) > 1 and len(shown) else 1.0
    figures = []
    with ThreadPoolExecutor(min(cpu_count(), _MOST_THREADS)) as pool:
        for block in blocks(result.likelihood, [for_kernels(family, theta) for theta in thetas]):
            batches = np.split(block, range(_BATCH, block.shape[1], _BATCH), axis=1)
            jobs = [pool.submit(lambda own: left_out(own.T.copy(), efficiency), batch) for batch in batches]
            figures += [job.result() for job in bar.each(jobs, block.shape[1] / family.n_units)]
    return np.vstack(figures)


def require_comparable(families: Mapping[str, Family]) -> None:
    (first_name, first), *others = families.items()
    for name, family in others:
        if difference := _difference(first, family):
            raise DataError(f"{first_name!r} and {name!r} cannot be compared: {difference}")


def _difference(first: Family, second: Family) -> str:
    one, other = first.sample, second.sample
    remedy = "Fit both to one data frame, after dropping the rows that either leaves out."
    if len(one) != len(other):
        return f"they use different rows ({len(one):,} and {len(other):,}). {remedy}"
    if not one.frame.index.equals(other.frame.index):
        return f"they use different rows, or the same ones under another index or order. {remedy}"
    if not np.array_equal(one.frequencies, other.frequencies):
        return "their rows have different weights. Give both the same weights=."
    if first.unit_name != second.unit_name or not np.array_equal(first.units, second.units):  # type: ignore[arg-type]
        unit = "different " * (first.unit_name == second.unit_name) + second.unit_name
        return f"one leaves out a {first.unit_name} at a time, and the other a {unit}. Give both one group= or case=."
    ours, theirs = _responses(first), _responses(second)
    if len(ours) != len(theirs) or not all(any(_same(own, each) for each in theirs) for own in ours):
        names = [", ".join(response.name for response in family.responses) for family in (first, second)]
        return f"their responses differ in name or value ({names[0]} against {names[1]}). Model the same responses."
    if not np.array_equal(_has_density(first), _has_density(second)):
        return (
            "in some rows one gives the response a probability and the other a density, which depends on its units. "
            "Compare them with predictive_check() instead."
        )
    # An index that was reset says nothing about which rows these are.
    responses = {response.name for response in [*first.responses, *second.responses]}
    for name in (name for name in one.columns if name in other.columns and name not in responses):
        if not _same(one.frame[name], other.frame[name]):
            return (
                f"{name!r} differs between them, so they seem to use different rows. {remedy} If it was transformed, "
                "give it another name."
            )
    return ""


def _responses(family: Family) -> list[pd.Series]:
    """Two levels are coded alike whatever their names, but the order of more is the model's own."""
    return [
        pd.Series(np.asarray(own.decode(own.values)) if len(own.labels) > 2 else own.values) for own in family.responses
    ]


def _same(one: pd.Series, other: pd.Series) -> bool:
    if pd.api.types.is_numeric_dtype(one) and pd.api.types.is_numeric_dtype(other):
        first, second = (column.to_numpy(float, na_value=np.nan) for column in (one, other))
        return bool(np.allclose(first, second, rtol=1e-6, atol=0, equal_nan=True))
    return one.astype(str).equals(other.astype(str))


def _has_density(family: Family) -> Mask:
    if isinstance(family, Continuous):
        return family.low == family.high
    if isinstance(family, JointFamily):
        return family.has_density
    return family.selected if isinstance(family, Hurdle) else np.zeros(len(family.sample), dtype=bool)
