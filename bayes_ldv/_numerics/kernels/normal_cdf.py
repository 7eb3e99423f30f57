"""The one-dimensional normal orthant probability."""

from bayes_ldv._numerics.kernel import Kernel, Named, Row, index
from bayes_ldv._numerics.normal import log_cdf_rows


class NormalCdf(Kernel):
    x = index()

    def loglik(self, n: int, row: Named, shared: Named, value: Row, slope: Named) -> None:
        log_cdf_rows(n, row.x, value, slope.x)
