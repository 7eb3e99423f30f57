"""What a parameter that joins two errors means, whether it is a correlation or a copula's theta."""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Dependence:
    """A correlation. A copula is a subclass. Under Student t errors, "independence" means no correlation."""

    @property
    def independence(self) -> float:
        return 0.0

    @property
    def side(self) -> int:
        """1 or -1 if the dependence can only have that sign, and otherwise 0."""
        return 0

    @property
    def is_boundary(self) -> bool:
        """Whether independence is an end of the range. Its LR statistic is then 0 in half of all samples."""
        return self.side != 0

    def kendall(self, values: Any) -> Any:
        """Kendall's tau, which rises with the parameter."""
        return 2 / np.pi * np.arcsin(values)

    def as_correlation(self, values: Any) -> Any:
        """The correlation of normal errors that have the same Kendall's tau."""
        return values

    def from_correlation(self, correlations: Any) -> Any:
        """The inverse of `as_correlation`, for starts and grids: to about four digits, and independence if none is."""
        return correlations
