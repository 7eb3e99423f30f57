"""The bootstrap of a survey, which draws PSUs within strata and changes the weights rather than the rows."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayes_ldv._data.survey.design import Stratified
from bayes_ldv._errors import SpecificationError
from bayes_ldv._numerics.compiler import Indices
from bayes_ldv._studies.template import Template


class SurveyResampler:
    """A `Resampler` for a template whose survey= names a column of weights."""

    renamed: Sequence[str] = ()

    def __init__(self, template: Template, cluster: str | None) -> None:
        family = template.family
        if cluster is not None:
            family.refuse_survey("cluster=", "the bootstrap draws the design's own PSUs", "Leave it out.")
        if not isinstance(family.design, Stratified):
            raise SpecificationError(
                "bootstrap() does not work with replicate weights, which hide the PSUs that it would draw. They are "
                "resamples already: use the fit's own standard errors, and derived() or effects() for a statistic."
            )
        self._template, self._design = template, family.design
        self.total, strata = int(self._design.sampled.sum()), len(self._design.sampled)
        within = f" within {strata:,} strata" * (strata > 1)
        self.description = f"{self.total:,} PSUs{within}, with rescaled weights"

    def draw(self, rng: np.random.Generator) -> tuple[pd.DataFrame, Indices, Indices]:
        family, factors = self._template.family, self._design.resampled(rng)
        survey = family.sample.survey
        assert survey is not None
        units = np.arange(len(factors)) if family.units is None else family.units
        weights = survey.raw_weights * factors[units]
        rows = np.flatnonzero(weights)
        return self._template.take(rows, None).assign(**{str(survey.options.weights): weights[rows]}), rows, units[rows]
