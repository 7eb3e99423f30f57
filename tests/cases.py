"""The peers' reference cases, as models."""

import json
from pathlib import Path

import pandas as pd

import bayes_ldv as ldv

REFERENCE = Path(__file__).parent / "reference"
NAMES = sorted(path.stem for path in (REFERENCE / "cases").glob("*.json"))


def data(name):
    return pd.read_csv(REFERENCE / "data" / f"{name}.csv")


def case(name):
    return json.loads((REFERENCE / "cases" / f"{name}.json").read_text())


def model(name, frame=None, **changes):
    """The case's model, optionally on other data or with other arguments."""
    spec = case(name)
    arguments = spec["args"] | changes
    frame = data(spec["data"].removesuffix(".csv")) if frame is None else frame
    return getattr(ldv, spec["factory"])(arguments.pop("formula"), frame, **arguments)
