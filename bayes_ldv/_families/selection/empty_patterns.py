"""Combinations of the rules that never occur, though the model gives each of them a chance."""

from collections.abc import Iterator
from itertools import combinations, product

import numpy as np

from bayes_ldv._errors import DataWarning
from bayes_ldv._families.estimate import Note
from bayes_ldv._families.selection.layout import Layout
from bayes_ldv._families.selection.patterns import UNSEEN, Pattern, completions

# For two and three rules: an empty cell is no accident if independent rules would put this many rows in it.
_EXPECTED = {2: 3.0, 3: 20.0}


def _holds(part: Pattern, pattern: Pattern) -> bool:
    return all(value in (UNSEEN, own) for value, own in zip(part, pattern, strict=True))


def _never_seen(layout: Layout) -> Iterator[Pattern]:
    patterns, counts = np.array(layout.patterns), np.bincount(layout.pattern_of_row, layout.sample.frequencies)
    for size, least in _EXPECTED.items():
        for rules in combinations(range(len(layout.rules)), size):
            reached = (patterns[:, rules] != UNSEEN).all(axis=1)
            values, weights = patterns[reached][:, rules], counts[reached]
            for cell in product((0, 1), repeat=size) if reached.any() else ():
                expected = weights.sum() * np.prod(weights @ (values == cell) / weights.sum())
                if expected >= least and not (values == cell).all(axis=1).any():
                    yield tuple(cell[rules.index(k)] if k in rules else UNSEEN for k in range(len(layout.rules)))


def empty_pattern_notes(layout: Layout) -> list[Note]:
    empty: list[Pattern] = []
    for pattern in _never_seen(layout):
        if not any(_holds(part, pattern) for part in empty):
            empty.append(pattern)
    coding, texts = layout.coding, []
    if empty:
        texts.append(
            f"No row has {' or '.join(f'({coding.words(pattern)})' for pattern in empty[:4])}. If one rule is reached "
            "only through another, and was filled in for those who never reached it, its coefficients and correlations "
            "are wrong: leave those cells empty, and use multi_selection() or heckman(outcome='binary')."
        )
    texts += [
        f"Regime {regime.label!r} lists the pattern {coding.show(listed)}, which no row has. Check its values, and the "
        "order of the rules."
        for regime in layout.regimes
        for listed in regime.patterns
        if not any(completions(listed) & completions(pattern) for pattern in layout.patterns)
    ]
    return [Note(DataWarning, text) for text in texts]
