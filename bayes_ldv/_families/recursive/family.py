"""What the families of several equations share."""

from functools import cached_property

import numpy as np

from bayes_ldv._errors import IdentificationWarning, listing
from bayes_ldv._families.base import Family
from bayes_ldv._families.estimate import Note
from bayes_ldv._families.latent.observed import Observed, segments_of
from bayes_ldv._families.recursive.equations import Equations
from bayes_ldv._families.recursive.instruments import Instruments
from bayes_ldv._numerics.compiler import Array, Mask
from bayes_ldv._numerics.tiles import Segment


class JointFamily(Family):
    """A family states its `equations`, and the likelihood follows from what each row shows of them."""

    equations: Equations
    # Whether every prediction is of one chosen equation, and the family has no quantities of its own.
    only_by_equation = False

    @cached_property
    def shown(self) -> list[Observed]:
        return [outcome.observed(self.sample.frame) for outcome in self.equations.outcomes]

    @cached_property
    def instruments(self) -> Instruments:
        return Instruments(self.equations)

    @property
    def has_density(self) -> Mask:
        """The rows in which some response is seen exactly."""
        return np.any([own.is_exact for own in self.shown], axis=0)

    def segments(self) -> list[Segment]:
        return segments_of(self.shown, self.equations.errors.kernel)

    def notes(self) -> list[Note]:
        hidden = [self.parameters.labels[position] for position in self.parameters.hidden]
        text = (
            f"No row shows both of the errors that {listing(hidden)} joins, so it is not identified and is not "
            "reported."
        )
        return [Note(IdentificationWarning, text)] if hidden else []

    def review(self, theta: Array) -> list[Note]:
        return [note for outcome in self.equations.outcomes for note in outcome.variable.review(theta)]


def equations_of(family: Family) -> Equations | None:
    """A family's equations, if it answers questions about each of them."""
    return family.equations if isinstance(family, JointFamily) and "equation" in family.prediction_options else None
