"""Berkson's minimum chi-square estimator: weighted least squares on the transformed shares of grouped data."""

from dataclasses import dataclass

import numpy as np

from bayes_ldv._data.regressors import Regressors
from bayes_ldv._errors import DataError, DataWarning
from bayes_ldv._families.estimate import ESTIMATED, Estimate, Note
from bayes_ldv._families.links import Link
from bayes_ldv._numerics.compiler import Array, Indices

_SMALLEST_MEDIAN_CELL = 5


@dataclass(frozen=True)
class Cells:
    """For each cell: a row with its regressors, its count of each outcome, and how many times it occurs."""

    rows: Indices
    counts: Array
    repeats: Array


def pool(regressors: Regressors, counts: Array) -> Cells:
    """Add up the rows that have the same regressors and offset."""
    keys = np.array([*regressors.columns, *([] if regressors.offset is None else [regressors.offset])])
    _, rows, cell = np.unique(keys[:, regressors.rows].T, axis=0, return_index=True, return_inverse=True)
    pooled = np.column_stack([np.bincount(cell.ravel(), column) for column in counts.T])
    if (median := np.median(pooled.sum(axis=1))) < _SMALLEST_MEDIAN_CELL:
        raise DataError(
            f"min_chi2() needs grouped data, but the typical set of regressors here has {median:g} observation(s). "
            "Give counts with trials= or weights=, or use mle()."
        )
    return Cells(rows, pooled, np.ones(len(rows)))


def _shares(cells: Cells) -> tuple[Array, Array, list[Note]]:
    """Shares and sizes. A cell with an empty outcome gets half an observation more of every outcome."""
    empty = (cells.counts == 0).any(axis=1)
    counts = cells.counts + 0.5 * empty[:, None]
    text = (
        f"{empty.sum()} of {len(empty)} cells have a share of 0 or 1, which has no finite transform. Half an "
        "observation was added to every outcome in those cells. mle() needs no such rule."
    )
    sizes = counts.sum(axis=1)
    return counts / sizes[:, None], sizes * cells.repeats, [Note(DataWarning, text)] * bool(empty.any())


def _solve(
    regressors: Regressors, cells: Cells, targets: Array, precisions: Array, labels: list[str], notes: list[Note]
) -> Estimate:
    """Generalised least squares, with one target and one set of coefficients for each outcome but the base."""
    design, (n_cells, n_targets) = regressors.orthogonal(cells.rows).T, targets.shape
    targets = (targets.T - regressors.offset_in(cells.rows)).T
    information = np.einsum("cjl,ca,cb->jalb", precisions, design, design, optimize=True).reshape(len(labels), -1)
    moments = np.einsum("cjl,cl,ca->ja", precisions, targets, design, optimize=True).ravel()
    rotated = np.linalg.solve(information, moments)
    residuals = targets - design @ rotated.reshape(n_targets, -1).T
    back = np.kron(np.eye(n_targets), np.linalg.solve(regressors.root, np.eye(len(regressors))))
    statistic = np.einsum("cj,cjl,cl->", residuals, precisions, residuals)
    freedom = cells.repeats.sum() * n_targets - len(labels)
    return Estimate(
        "min_chi2",
        labels,
        back @ rotated,
        back @ np.linalg.inv(np.linalg.cholesky(information)).T,
        [ESTIMATED] * len(labels),
        covariance="from the sampling variance of the cells' shares",
        notes=notes,
        facts={"Chi-square": f"{statistic:.4f} on {freedom:g} df, {n_cells:,} cells"},
    )


def binary(link: Link, regressors: Regressors, cells: Cells, labels: list[str]) -> Estimate:
    shares, sizes, notes = _shares(cells)
    index = link.index(shares[:, 1])
    precision = sizes * link.density(index) ** 2 / shares.prod(axis=1)
    return _solve(regressors, cells, index[:, None], precision[:, None, None], labels, notes)


def log_odds(regressors: Regressors, cells: Cells, base: int, labels: list[str]) -> Estimate:
    shares, sizes, notes = _shares(cells)
    others = np.delete(shares, base, axis=1)
    precisions = sizes[:, None, None] * others[:, :, None] * (np.eye(others.shape[1]) - others[:, None, :])
    return _solve(regressors, cells, np.log(others / shares[:, [base]]), precisions, labels, notes)
