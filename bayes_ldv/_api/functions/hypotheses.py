"""Tests that compare two models."""

from typing import Any

from bayes_ldv._analysis.chi_square import TestResult
from bayes_ldv._analysis.hypotheses import nested_tests
from bayes_ldv._api.fit import Fit
from bayes_ldv._api.model import Model
from bayes_ldv._errors import SpecificationError
from bayes_ldv._inference.result import Result


def _result_of(fit: Any, role: str) -> Result:
    if not isinstance(fit, Fit):
        raise SpecificationError(f"{role} must be a fit, such as model.mle(), not a {type(fit).__name__}.")
    return fit._result


def lr_test(small: Fit, large: Fit) -> TestResult:
    """The likelihood ratio test of `small` within `large`. A small `pvalue` says that the larger model is needed.

    Both are ML fits on the same rows, without a robust covariance. `small` may lack terms, ``scale=``, ``group=`` or
    nests, or hold parameters with ``fix=``. That they are nested is checked. Where `large` adds a group effect, the
    p-value allows for sigma_u = 0 being a boundary.
    """
    return nested_tests.lr_test(_result_of(small, "small"), _result_of(large, "large"))


def lm_test(small_fit: Fit, large_model: Model, information: str = "observed") -> TestResult:
    """The Lagrange multiplier (score) test of an ML fit within a larger model, which is never fitted.

    `information` is ``'observed'``, ``'expected'`` (R's Rao test; for discrete outcomes and the linear, tobit and
    truncated models, but not for panels) or ``'opg'``, which tends to reject too often in small samples.
    """
    if not isinstance(large_model, Model):
        raise SpecificationError(
            f"large_model must be a model, not a {type(large_model).__name__}. Of a fit, pass fit.model."
        )
    return nested_tests.lm_test(_result_of(small_fit, "small_fit"), large_model._family, information)
