"""BAYES_LDV_TEST_SEED=k runs the suite on other random numbers. A test that then fails passed by luck.

Every seed that a test gives to a function which samples or simulates is shifted. A data frame that a test builds from
a NumPy generator of its own is a fixed case, unless it takes that generator's seed from `shifted`.
"""

import functools
import inspect
import os

SHIFT = 1000 * int(os.environ.get("BAYES_LDV_TEST_SEED", "0"))
# A larger seed was chosen by the package and read back by the test, or has been shifted already.
_TYPED = range(1000)


def shifted(seed):
    return seed + SHIFT if type(seed) is int and seed in _TYPED else seed


def shift_seed(owner, name, argument="seed"):
    function = getattr(owner, name)
    signature = inspect.signature(function)

    @functools.wraps(function)
    def with_shifted_seed(*arguments, **options):
        call = signature.bind(*arguments, **options)
        if argument in call.arguments:
            call.arguments[argument] = shifted(call.arguments[argument])
        return function(*call.args, **call.kwargs)

    setattr(owner, name, with_shifted_seed)
