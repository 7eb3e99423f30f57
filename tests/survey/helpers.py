"""Designs laid over the zoo's data, and a design's variance written out from the textbook."""

import numpy as np
import pandas as pd

from tests import zoo

DESIGN = {"weights": "pw", "psu": "psu", "strata": "stratum"}


def unit_column(name):
    species = zoo.ZOO[name]
    return "id" if "| id)" in str(species.formula) else species.options.get("group") or species.options.get("case")


def unit_codes(name, frame):
    column = unit_column(name)
    return np.arange(len(frame)) if column is None else pd.factorize(frame[column])[0]


def surveyed(name, n=600, strata=4, psus=6):
    """PSUs are numbered afresh in each stratum, and a group or a case has one weight and one PSU."""
    frame = zoo.simulated(name, n)
    units = unit_codes(name, frame)
    weights = np.random.default_rng(0).integers(1, 4, units.max() + 1)
    return frame.assign(pw=700 * weights[units], stratum=units % strata, psu=units // strata % psus)


def with_jackknife(frame):
    """The frame with weights that each leave out one PSU, and the survey= that names them."""
    columns, scales = {}, []
    for stratum, psu in frame[["stratum", "psu"]].drop_duplicates().itertuples(index=False):
        n = frame.psu[frame.stratum == stratum].nunique()
        factor = np.where(frame.stratum == stratum, (frame.psu != psu) * n / (n - 1), 1)
        columns[f"rep_{stratum}_{psu}"] = frame.pw * factor
        scales.append((n - 1) / n)
    return frame.assign(**columns), {"weights": "pw", "replicates": list(columns), "scale": scales}


def linearised(estimator, frame, step=1e-3):
    """The standard errors of any function of the weighted data, from its derivative in each PSU's weights."""
    variance = 0
    for stratum, rows in frame.groupby("stratum"):
        slopes = []
        for psu in rows.psu.unique():
            move = step * ((frame.stratum == stratum) & (frame.psu == psu))
            up, down = (np.asarray(estimator(frame.assign(pw=frame.pw * (1 + sign * move)))) for sign in (1, -1))
            slopes.append((up - down) / (2 * step))
        variance += len(slopes) * np.var(slopes, axis=0, ddof=1)
    return np.sqrt(variance)
