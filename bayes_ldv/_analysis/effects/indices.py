"""The linear indices through which a quantity reads the regressors."""

from dataclasses import dataclass

import numpy as np

from bayes_ldv._analysis.effects.evaluation_rows import other_inputs
from bayes_ldv._analysis.effects.predictions import Quantity, endogenous
from bayes_ldv._data.equation import Terms
from bayes_ldv._data.regressors import INTERCEPT
from bayes_ldv._families.choice.conditional import Conditional
from bayes_ldv._families.groups.family import Groupable
from bayes_ldv._families.parameters import Parameters
from bayes_ldv._inference.extension import offset_places
from bayes_ldv._numerics.compiler import Array, Indices

# For differences, in the unit of an index or a parameter.
STEP = 1e-4


@dataclass(frozen=True)
class LinearIndex:
    terms: Terms
    positions: Indices
    # The move in the parameters that raises it by 1 in every row, if there is one.
    shift: Array | None


def natural_room(parameters: Parameters, theta: Array) -> Array:
    """`Parameters.room`, for natural parameters. With scale=, that is at the means of the scale's regressors."""
    own = theta[: len(parameters)]
    return parameters.room(parameters.centred(own)) / np.diag(parameters.centring_jacobian(own))


def _terms_read(quantity: Quantity) -> dict[str, Terms]:
    family, question = quantity.family, quantity.question
    if question is None:
        return family.terms
    read = [own.terms for each in question.involved for own in (each.equation, each.scale) if own]
    return {block: terms for block, terms in family.terms.items() if terms in read}


def linear_indices(quantity: Quantity) -> list[LinearIndex]:
    """There are none where a row's quantity also reads other rows: those of its case, or of its known group."""
    if isinstance(quantity.family, Conditional) or quantity.is_known:
        return []
    parameters, indices = quantity.family.parameters, []
    # A point of a trace from PyMC has its offsets after the parameters.
    size = len(parameters) + sum(places.size for places in offset_places(quantity.family).values())
    for block, terms in _terms_read(quantity).items():
        for positions in parameters.blocks[block].positions.reshape(-1, len(terms.names)) if terms.names else ():
            shift = np.zeros(size)
            if INTERCEPT in terms.names:
                shift[positions[terms.names.index(INTERCEPT)]] = 1
            elif quantity.what != "latent":
                shift[parameters.cutpoints_of(block)] = -1
            indices.append(LinearIndex(terms, positions, shift if shift.any() else None))
    return indices


def read_otherwise(quantity: Quantity) -> set[str]:
    """The columns that also move the quantity by another way than the coefficients of its linear indices."""
    family, question = quantity.family, quantity.question
    offsets = [offset for terms in _terms_read(quantity).values() for offset in terms.formula.offsets]
    # A random slope's regressor also changes the effects' spread.
    slopes = (
        [terms.formula for terms in family.effects.terms] if isinstance(family, Groupable) and family.effects else []
    )
    names = set(other_inputs(family)).union(*(own.columns for own in offsets), *(own.columns for own in slopes))
    # To move a response is also to cut it off from its own equation.
    return names | set(endogenous(family) if question and len(question.involved) > 1 else ())
