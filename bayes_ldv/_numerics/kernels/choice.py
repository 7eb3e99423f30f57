"""The log probability of the chosen alternative in multinomial, conditional and nested logit models."""

from bayes_ldv._numerics.compiler import Array, IntegerVector, compiled, scratch, wide_vectors
from bayes_ldv._numerics.elementary import exp, log
from bayes_ldv._numerics.kernel import TILE, Kernel, Named, Row, index, parameter

BASE = NO_TAU = -1


@compiled
def softmax_rows(n: int, utility: Array, outside: int, share: Array, log_sum: Array, total: Array) -> None:
    """Shares and log-sum of the rows of `utility`, and of one more alternative of utility 0 if `outside`."""
    wide_vectors()
    for i in range(n):
        log_sum[i] = 0.0 if outside else utility[0, i]
    for j in range(len(utility)):
        for i in range(n):
            log_sum[i] = utility[j, i] if utility[j, i] > log_sum[i] else log_sum[i]
    for i in range(n):
        total[i] = exp(-log_sum[i]) if outside else 0.0
    for j in range(len(utility)):
        for i in range(n):
            share[j, i] = exp(utility[j, i] - log_sum[i])
            total[i] += share[j, i]
    for i in range(n):
        log_sum[i] += log(total[i])
        total[i] = 1.0 / total[i]
    for j in range(len(utility)):
        for i in range(n):
            share[j, i] *= total[i]


class LogitChoice(Kernel):
    size: int
    # Whether there is one more alternative, the BASE, whose utility is 0.
    has_base: bool = False
    chosen: int = 0

    utility = index(count="size")

    def loglik(self, n: int, row: Named, shared: Named, value: Row, slope: Named) -> None:
        softmax_rows(n, row.utility, self.has_base, slope.utility, value, scratch(TILE))
        for i in range(n):
            value[i] = (row.utility[self.chosen, i] if self.chosen > BASE else 0.0) - value[i]
        for j in range(self.size):
            for i in range(n):
                slope.utility[j, i] = (1.0 if j == self.chosen else 0.0) - slope.utility[j, i]


class NestedChoice(Kernel):
    """Utilities come nest by nest. The first is the chosen one."""

    nest_sizes: IntegerVector
    # The place of each nest's parameter among the taus, or NO_TAU where it is 1.
    tau_of_nest: IntegerVector
    # Whether utilities are divided by tau.
    scaled: bool
    # False leaves out the choice of the nest.
    whole: bool

    utility = index(count=lambda self: self.nest_sizes.sum())
    tau = parameter(count=lambda self: (self.tau_of_nest != NO_TAU).sum())

    def loglik(self, n: int, row: Named, shared: Named, value: Row, slope: Named) -> None:
        n_nests, whole, scaled = len(self.nest_sizes), self.whole, self.scaled
        within, inclusive, spare = scratch(len(row.utility), TILE), scratch(n_nests, TILE), scratch(TILE)
        nest_utility, nest_share, taus = scratch(n_nests, TILE), scratch(n_nests, TILE), scratch(n_nests)

        stop = 0
        for k in range(n_nests):
            start, stop = stop, stop + self.nest_sizes[k]
            taus[k] = tau = 1.0 if self.tau_of_nest[k] == NO_TAU else shared.tau[self.tau_of_nest[k]]
            factor = 1.0 / tau if scaled else 1.0
            for j in range(start, stop):
                for i in range(n):
                    within[j, i] = factor * row.utility[j, i]
            softmax_rows(n, within[start:stop], 0, slope.utility[start:stop], inclusive[k], spare)
            for i in range(n):
                nest_utility[k, i] = tau * inclusive[k, i]
        softmax_rows(n, nest_utility, 0, nest_share, value, spare)
        for i in range(n):
            value[i] = within[0, i] - inclusive[0, i] + whole * (nest_utility[0, i] - value[i])

        stop = 0
        for k in range(n_nests):
            start, stop, tau = stop, stop + self.nest_sizes[k], taus[k]
            factor, is_chosen = (1.0 / tau if scaled else 1.0), (1.0 if k == 0 else 0.0)
            by_nest, by_tau = (
                nest_share[k],
                (spare if self.tau_of_nest[k] == NO_TAU else slope.tau[self.tau_of_nest[k]]),
            )
            for i in range(n):
                by_nest[i] = whole * (is_chosen - by_nest[i])
                by_tau[i] = by_nest[i] * inclusive[k, i]
            for j in range(start, stop):
                # It holds the alternative's share of its nest until here.
                by_utility = slope.utility[j]
                for i in range(n):
                    by_utility[i] = factor * ((1.0 if j == 0 else 0.0) + by_utility[i] * (tau * by_nest[i] - is_chosen))
                    by_tau[i] -= scaled * by_utility[i] * within[j, i]
