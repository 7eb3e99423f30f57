"""What the families of several equations share."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from bayes_ldv._errors import IdentificationWarning, SpecificationError, listing
from bayes_ldv._families.base import Family
from bayes_ldv._families.estimate import Note
from bayes_ldv._families.groups.effects import Shifted
from bayes_ldv._families.groups.family import Groupable
from bayes_ldv._families.groups.members import Groups
from bayes_ldv._families.latent.errors import StudentErrors
from bayes_ldv._families.latent.observed import ABSENT, Observed, segments_of
from bayes_ldv._families.parameters import PRIOR_WIDTH
from bayes_ldv._families.recursive.equations import Equations
from bayes_ldv._families.recursive.instruments import Instruments
from bayes_ldv._numerics.compiler import Array, Mask
from bayes_ldv._numerics.tiles import Segment

# An effect's sd to start from, as a share of its error's.
_START_RATIO = 0.8


class JointFamily(Groupable):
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
        return segments_of(self.shown, self.equations.errors.kernel, self._multiplier)

    def _join_groups(self, groups: Groups, parts: Sequence[tuple[int, str, str]], *, labelled: bool) -> None:
        """Give effects to the equations, each listed as its number, its name and the suffix of its `sigma_u`."""
        errors, shifted = self.equations.errors, []
        nu = errors.nu if isinstance(errors, StudentErrors) else None
        for number, name, suffix in parts:
            variable = self.equations.outcomes[number].variable
            if variable.sigma is None:
                shifted.append(Shifted(variable, name, suffix, nu=nu))
            else:
                block = self.parameters.block_of(variable.sigma)
                shifted.append(Shifted(variable, name, suffix, block.sd[0] / PRIOR_WIDTH, block.unit[0], nu=nu))
        self._add_effects(groups, shifted, labelled=labelled)
        assert self.effects
        sources = {name for outcome in self.equations.outcomes for name in outcome.sources}
        read = [*(name for terms in self.effects.terms for name in terms.formula.columns), *groups.averaged_columns]
        if responses := sources.intersection(read):
            raise SpecificationError(
                f"{listing(responses)} is a response, so it can have neither a slope that varies by group nor a mean "
                "in mundlak=. Remove it there: the correlations of the effects already allow for its group mean."
            )
        self.equations.effects, self.title = self.effects, f"{self.title}, with group effects"

    def _with_effects_started(self, theta: Array) -> Array:
        """From a start that ignores the groups, one that gives their effects a part of each variable's variance."""
        if self.effects:
            spreads = []
            for variable in (part.variable for part in self.effects.parts):
                if variable.sigma is None:
                    theta[[*variable.beta, *variable.cutpoints]] *= np.hypot(1, _START_RATIO)
                else:
                    theta[variable.sigma] /= np.hypot(1, _START_RATIO)
                spreads.append(_START_RATIO * (1 if variable.sigma is None else theta[variable.sigma]))
            self.effects.start(theta, spreads)
        return theta

    @property
    def _is_normal(self) -> bool:
        is_exact = all((own.is_exact | (own.state == ABSENT)).all() for own in self.shown)
        return is_exact and not any(own.variable.margin.positions for own in self.shown)

    def notes(self) -> list[Note]:
        hidden = [self.parameters.labels[position] for position in self.parameters.hidden]
        text = (
            f"No row shows both of the errors that {listing(hidden)} joins, so it is not identified and is not "
            "reported."
        )
        return [Note(IdentificationWarning, text)] * bool(hidden) + super().notes()

    def review(self, theta: Array) -> list[Note]:
        return [note for own in self.equations.outcomes for note in own.variable.review(theta)] + self._wall_notes(
            theta
        )


def equations_of(family: Family) -> Equations | None:
    """A family's equations, if it answers questions about each of them."""
    return family.equations if isinstance(family, JointFamily) and "equation" in family.prediction_options else None
