"""The one-dimensional normal orthant probability."""

from bayes_ldv._numerics.compiler import floats, procedure
from bayes_ldv._numerics.kernel import TILE
from bayes_ldv._numerics.normal import log_cdf_rows


@procedure
def normal_cdf(n: int, index: int, shared: int, data: int, options: int, out: int) -> int:
    result = floats(out, (2, TILE))
    log_cdf_rows(n, floats(index, TILE), result[0], result[1])
    return 0
