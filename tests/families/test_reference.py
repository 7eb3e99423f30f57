"""Every fit by R, gretl or EViews in reference/cases, within that case's own tolerances."""

import warnings

import pytest

import bayes_ldv as ldv
from tests import cases

CORRECTED_SE_TOLERANCE = 0.01
EXPECTED_WARNINGS = {
    "catholic_switching": {ldv.MultipleModesWarning},
    "travel_nested_logit_two_nests": {ldv.BoundaryWarning},
    "travel_nested_logit_unscaled": {ldv.MultipleModesWarning},
}
# The data reject normal errors, and the answer depends on them.
NOT_NORMAL = {
    *("catholic_switching", "cps85_truncated_upper", "cps91_multi_selection_regimes"),
    *("jtrain_tobit_cluster", "jtrain_tobit_group", "mroz_tobit", "mroz_tobit_robust", "mroz_tobit_scale"),
    "shape_meps_scale",
    *("system_catholic_treatment", "system_fringe_bivariate_tobit", "system_mroz_iv_probit", "system_mroz_iv_tobit"),
}


@pytest.mark.parametrize("name", cases.NAMES)
def test_agrees_with_peer(name):
    case = cases.case(name)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = getattr(cases.model(name), case["method"])(**case["fit_args"])
    expected = EXPECTED_WARNINGS.get(name, set()) | ({ldv.AssumptionWarning} if name in NOT_NORMAL else set())
    assert {warning.category for warning in caught} == expected
    tolerance, corrected = case["tolerance"], case.get("se_heckman_corrected", {})
    assert fit.converged
    assert fit.nobs == case["nobs"]
    if case["loglik"] is not None:
        assert fit.loglik == pytest.approx(case["loglik"], abs=tolerance["loglik"])
    for label, (estimate, se) in case["params"].items():
        assert fit.params[label] == pytest.approx(estimate, abs=tolerance["estimate"] * (se or abs(estimate))), label
        if label in corrected:
            assert fit.se[label] == pytest.approx(corrected[label], rel=CORRECTED_SE_TOLERANCE), label
        elif se is not None:
            assert fit.se[label] == pytest.approx(se, rel=tolerance["se"]), label


def test_loan_summary_has_what_eviews_prints():
    fit = ldv.probit("jg ~ cc + cm", ldv.datasets.load("loans")).mle()
    for printed in [
        "-1.639954",
        "-52.80224",
        "102.3246",
        "0.968942",
        "0.118973",
        "0.209616",
        "0.155259",
        "jg = 1 (32 of 78)",
    ]:
        assert printed in fit.summary()
        assert printed in fit._repr_html_()
