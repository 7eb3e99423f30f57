"""Whether the groups can show the variances and correlations of their effects."""

from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np

from bayes_ldv._errors import DataError, DataWarning, IdentificationWarning, listing
from bayes_ldv._families.estimate import Note
from bayes_ldv._families.groups.members import Groups
from bayes_ldv._numerics.compiler import Array, Indices

_FEW_GROUPS_AN_EFFECT = 5


def check_number(groups: Groups, n_effects: int) -> list[Note]:
    found = f"{groups.column!r} has {len(groups.ids)} groups"
    if len(groups.ids) <= n_effects:
        raise DataError(
            f"{found}, too few for the spread of {n_effects} effects. Remove effects, or enter C({groups.column}) as a "
            "regressor instead."
        )
    text = (
        f"{found} for {n_effects} effect(s), which says little about their spread: ML understates it, and its standard "
        f"errors are too small. Use sample() with a considered prior, or enter C({groups.column}) as a regressor."
    )
    return [Note(DataWarning, text)] if len(groups.ids) < _FEW_GROUPS_AN_EFFECT * n_effects else []


def check_equation(
    groups: Groups, rows: Indices, draws: Array, design: Array, names: Sequence[str], blocks: Sequence[Sequence[int]]
) -> list[Note]:
    """A group's latent variables have the covariance Z S Z' + sigma**2 I, which must determine S and sigma.

    `design` is Z for these rows, each of which stands for some `draws`. Effects are correlated within `blocks`.
    """
    codes, column = groups.codes[rows], groups.column
    sizes = np.bincount(codes, draws)
    is_single = np.bincount(codes).max() == 1 and draws.max() <= 1
    if is_single and (np.ptp(design, axis=0) == 0).any():
        raise DataError(
            f"Every group of {column!r} has one row, so its effect cannot be told from the error. "
            "Remove group=, or name the id that repeats."
        )
    if not np.ptp(design, axis=0).any():
        return []
    white = np.empty_like(design)
    for block in blocks:
        white[:, block] = np.linalg.qr(design[:, block])[0] * np.sqrt(len(design))
    moments = np.array([[np.bincount(codes, draws * left * right) for left in white.T] for right in white.T])
    pairs = [pair for block in blocks for pair in combinations_with_replacement(block, 2)]
    # The inner products of the matrices that multiply each entry of S, and last of the identity.
    gram = np.full((len(pairs) + 1,) * 2, sizes.sum())
    for j, (a, b) in enumerate(pairs):
        gram[j, :-1] = [(moments[a, c] @ moments[b, d] + moments[a, d] @ moments[b, c]) / 2 for c, d in pairs]
        gram[j, -1] = gram[-1, j] = moments[a, b].sum()
    is_determined = gram.diagonal().min() > 0 and (
        np.linalg.eigvalsh(gram / np.sqrt(np.outer(gram.diagonal(), gram.diagonal())))[0] > 1e-10
    )
    constant = [name for name, own in zip(names, design.T, strict=True) if np.ptp(own) and not groups.varies(own, rows)]
    never = f"{listing(constant)} never varies within a group of {column!r}"
    if not is_determined:
        cause = (
            never if constant else f"The groups of {column!r} have too few rows, or too few values of the regressors"
        )
        raise DataError(
            f"{cause}, so the variances and correlations of the effects on {listing(names)} cannot be told from one "
            "another and from the error's. Remove a slope, or write || for independent effects."
        )
    text = (
        f"{never}, so no group has a slope of its own on it. Its effect shows only as a spread of the groups that "
        "changes with it, and is weakly identified. Unless that is what you want, remove it from before the bar."
    )
    return [Note(IdentificationWarning, text)] if constant else []
