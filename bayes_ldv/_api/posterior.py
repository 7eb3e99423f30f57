"""The result of sampling."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_ldv._api.fit import Fit

if TYPE_CHECKING:
    import xarray as xr


class Posterior(Fit):
    """A fit with draws. Its intervals are equal-tailed, and come from the draws."""

    @cached_property
    def idata(self) -> "xr.DataTree":
        """ArviZ's DataTree: the posterior, the sampler's statistics, the data and the pointwise log-likelihood."""
        from bayes_ldv._inference.idata import inference_data

        return inference_data(self._result)

    @property
    def draws(self) -> pd.DataFrame:
        """The draws, one a row, indexed by chain and draw, with a column for each label."""
        estimate = self._estimate
        assert estimate.draws is not None
        index = pd.MultiIndex.from_product(map(range, estimate.draws.shape[:2]), names=["chain", "draw"])
        values = np.where(np.isnan(estimate.reported), np.nan, estimate.draws)
        return pd.DataFrame(values.reshape(len(index), -1), index, estimate.labels)
