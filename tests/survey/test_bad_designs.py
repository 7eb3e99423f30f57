"""A design that cannot be used is refused with its cause, its culprit and a remedy."""

import numpy as np
import pytest

import bayes_ldv as ldv
from tests.survey.helpers import DESIGN, surveyed, with_jackknife
from tests.zoo import ZOO


def cell(column, value, row=7):
    return lambda frame: frame.assign(**{column: frame[column].mask(frame.index == row, value)})


@pytest.mark.parametrize(
    ("change", "more", "message"),
    [
        (cell("pw", -3), {}, "'pw' is -3 in row 7.*make it 0"),
        (cell("pw", np.nan), {}, "'pw' is empty in row 7.*make it 0"),
        (lambda frame: cell("pw", np.inf)(frame.astype({"pw": float})), {}, "'pw' is inf in row 7"),
        (cell("psu", np.nan), {}, "'psu', which is empty in 1 row.*row 7"),
        (cell("stratum", np.nan), {}, "'stratum', which is empty in 1 row.*row 7"),
        (cell("stratum", 9), {}, "only one PSU of 'psu' in stratum '9' of 'stratum'.*Merge"),
        (lambda frame: frame.assign(psu=1), {"strata": None}, "in one PSU of 'psu'"),
        (lambda frame: frame.assign(n=0.1), {"fpc": "n"}, "0.1 in stratum '0'.*6 sampled PSUs.*sampling fraction"),
        (lambda frame: frame.assign(n=6), {"fpc": "n"}, "every PSU of the population"),
        (lambda frame: cell("n", 99)(frame.assign(n=50)), {"fpc": "n"}, "varies within stratum '3'.*row 7"),
        (lambda frame: cell("n", np.nan)(frame.assign(n=50)), {"fpc": "n"}, "'n', which is empty in row 7"),
        (cell("b", 2), {"subpopulation": "b"}, "'b' is '2' in row 7"),
        (lambda frame: frame, {"subpopulation": "id"}, "True and False.*in row 0"),
        (lambda frame: frame.assign(b=False), {"subpopulation": "b"}, "No rows are left.*outside the subpopulation"),
    ],
)
def test_bad_columns(change, more, message):
    with pytest.raises(ldv.DataError, match=message):
        ldv.probit("a ~ x", change(surveyed("probit")), survey=DESIGN | more)


@pytest.mark.parametrize(
    ("survey", "message"),
    [
        ("pw", "takes a dict"),
        ({}, "describes no design"),
        ({"weight": "pw"}, "Did you mean 'weights'"),
        ({"cluster": "psu"}, "Did you mean 'psu'"),
        ({"psu": "psus"}, "no column 'psus'.*Did you mean 'psu'"),
        ({"psu": ["psu", "id"]}, "name of a column"),
        ({"weights": "pw", "scale": 0.5}, "Add 'replicates'"),
        ({"replicates": ["pw", "w"]}, "jackknife"),
        ({"replicates": ["pw", "w"], "scale": [1, 1, 1]}, "one for each of the 2"),
        ({"replicates": ["pw", "w"], "scale": -1}, "positive number"),
        ({"replicates": ["pw", "pw"], "scale": 1}, "'pw' twice"),
        ({"replicates": "rep*", "scale": 1}, "matches 0 column"),
        ({"replicates": ["pw", "w"], "scale": 1, "psu": "psu"}, "one or the other"),
    ],
)
def test_bad_options(survey, message):
    with pytest.raises(ldv.SpecificationError, match=message):
        ldv.probit("a ~ x", surveyed("probit"), survey=survey)


def test_bad_replicates():
    frame, survey = with_jackknife(surveyed("probit"))
    factors = frame.assign(**{name: frame[name] / frame.pw for name in survey["replicates"]})
    for data, more, message in [
        (factors, {}, "multiply each by the weight"),
        (frame, {"weights": None}, "Name the full sample's weight"),
        (cell("rep_0_1", np.nan)(frame), {}, "'rep_0_1' is empty or infinite in row 7"),
        (frame.assign(rep_0_1=0), {}, "'rep_0_1' leaves out every row"),
    ]:
        with pytest.raises(ldv.DataError, match=message):
            ldv.probit("a ~ x", data, survey=survey | more)


def test_what_is_wrong_outside_the_subpopulation_does_not_matter():
    frame = surveyed("probit").assign(inside=lambda data: data.index != 7)
    clean, spoilt = (
        ldv.probit("a ~ x", data, survey=DESIGN | {"subpopulation": "inside"}).mle()
        for data in (frame, cell("pw", np.nan)(cell("psu", np.nan)(frame)))
    )
    np.testing.assert_allclose(clean.se, spoilt.se)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (cell("pw", 5), "varies within group g.*belongs to the group"),
        (cell("pw", 0), "varies within group g.*belongs to the group"),
        (cell("psu", 99), "group g.* has several values of 'psu'"),
    ],
)
def test_a_group_is_sampled_whole(change, message):
    with pytest.raises(ldv.DataError, match=message):
        ZOO["panel_probit"].build(change(surveyed("panel_probit")), survey=DESIGN)


def test_other_ways_to_weight_or_cluster_are_refused():
    frame = surveyed("probit")
    with pytest.raises(ldv.SpecificationError, match="weights= counts identical rows"):
        ldv.probit("a ~ x", frame, weights="w", survey=DESIGN)
    model = ldv.probit("a ~ x", frame, survey=DESIGN)
    for options in ({"cov": "hessian"}, {"cov": "robust"}, {"cov": "cluster", "cluster": "id"}):
        with pytest.raises(ldv.SpecificationError, match="does not work with survey="):
            model.mle(**options)
