"""How a model was asked for: enough to build it again, on the same data or on others."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from bayes_ldv._data.sample import Screen
from bayes_ldv._families.base import Family
from bayes_ldv._families.choice.conditional import Conditional
from bayes_ldv._families.choice.multinomial import Multinomial
from bayes_ldv._families.choice.nested import Nested
from bayes_ldv._families.links import CLOGLOG, LOGIT, PROBIT
from bayes_ldv._families.selection import build
from bayes_ldv._families.selection.tobit3 import Tobit3
from bayes_ldv._families.single.binary import Binary
from bayes_ldv._families.single.censored import Tobit, Truncated
from bayes_ldv._families.single.continuous import Interval, Linear
from bayes_ldv._families.single.latent import Extras
from bayes_ldv._families.single.limits import Limits
from bayes_ldv._families.single.ordered import Ordered

# For each factory: its family, from the formula, the screened data and the factory's own options.
FAMILIES: dict[str, Callable[..., Family]] = {
    "linear": lambda formula, screen, **extras: Linear(formula, screen, Extras(**extras)),
    "probit": lambda formula, screen, trials, **extras: Binary(PROBIT, formula, screen, Extras(**extras), trials),
    "logit": lambda formula, screen, trials, **extras: Binary(LOGIT, formula, screen, Extras(**extras), trials),
    "cloglog": lambda formula, screen, trials, **extras: Binary(CLOGLOG, formula, screen, Extras(**extras), trials),
    "ordered_probit": lambda formula, screen, order, **extras: Ordered(
        PROBIT, formula, screen, Extras(**extras), order
    ),
    "ordered_logit": lambda formula, screen, order, **extras: Ordered(LOGIT, formula, screen, Extras(**extras), order),
    "multinomial_logit": Multinomial,
    "conditional_logit": Conditional,
    "nested_logit": Nested,
    "tobit": lambda formula, screen, lower, upper, **extras: Tobit(
        formula, screen, Extras(**extras), Limits(lower, upper)
    ),
    "truncated": lambda formula, screen, lower, upper, **extras: Truncated(
        formula, screen, Extras(**extras), Limits(lower, upper)
    ),
    "interval": lambda formula, screen, **extras: Interval(formula, screen, Extras(**extras)),
    "heckman": build.heckman,
    "tobit3": Tobit3,
    "switching": build.switching,
    "multivariate_probit": build.multivariate_probit,
    "multi_selection": build.multi_selection,
}


@dataclass(frozen=True)
class Specification:
    factory: str
    formula: Any
    # The factory's own options, all of them, with defaults filled in.
    options: dict[str, Any]
    weights: str | None
    missing: str

    def family(self, data: Any) -> Family:
        return FAMILIES[self.factory](self.formula, Screen(data, self.weights, self.missing), **self.options)
