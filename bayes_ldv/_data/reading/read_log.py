"""What was found out, or guessed, while a file was read."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bayes_ldv._data.labels import SomeLabels


@dataclass
class ReadLog:
    """`settings` are the choices made, by option. `notes` are the ones that deserve a warning, in words.

    `rows` holds each observation's line or row in the file, where the format has more than observations.
    `described` holds the lines under the names that describe the columns.
    `some_labels` holds those of the columns that stay numeric.
    """

    settings: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    rows: np.ndarray | None = None
    described: list[int] = field(default_factory=list)
    some_labels: SomeLabels = field(default_factory=SomeLabels)
