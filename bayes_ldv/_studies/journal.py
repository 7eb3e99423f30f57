"""A study's file: JSON lines, of which the first names the study and each later one is a replication or an event."""

import json
import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from bayes_ldv._errors import DataError, SpecificationError, listing

FORMAT, VERSION = "bayes_ldv study", 1
_OPENING = json.dumps({"format": FORMAT})[:-1].encode()

type Record = dict[str, Any]


def as_json(value: Any) -> Any:
    """Strict JSON values. A number that is not finite becomes null."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): as_json(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


class Journal:
    """What has been done so far. Without a path it lives in memory alone."""

    def __init__(self, path: str | os.PathLike[str] | None) -> None:
        self.path = None if path is None else Path(path).expanduser()
        self.study: Record | None = None
        self.records: dict[int, Record] = {}
        self.events: list[str] = []
        self._intact = 0
        if self.path and self.path.is_dir():
            raise SpecificationError(f"save= names the folder '{self.path}'. Name a file, such as 'study.jsonl'.")
        if self.path and self.path.exists():
            self._read(self.path.read_bytes())

    def _read(self, content: bytes) -> None:
        if not _OPENING.startswith(content[: len(_OPENING)]):
            raise DataError(f"'{self.path}' is not a saved study, so it is left alone. Give save= another name.")
        # A kill can leave half a line. A line counts once its end is written.
        self._intact = content.rfind(b"\n") + 1
        for number, line in enumerate(content[: self._intact].splitlines(), 1):
            try:
                entry = json.loads(line)
                if number > 1:
                    self._keep(entry)
                    continue
                version, self.study = entry["version"], entry.get("study", {})
            except (ValueError, KeyError, TypeError):
                raise DataError(
                    f"Line {number} of '{self.path}' is damaged. Delete that line, and its replication is run again."
                ) from None
            if version != VERSION:
                raise DataError(
                    f"'{self.path}' is in version {version} of the format, and this release reads {VERSION}. "
                    "Upgrade bayes_ldv, or give save= another name."
                )

    def _keep(self, entry: Record) -> None:
        if "event" in entry:
            self.events.append(entry["event"])
        else:
            self.records.setdefault(entry["replication"], entry)

    def begin(self, study: Record) -> None:
        """Start the file, or make sure that it is this study's own."""
        study, saved = as_json(study), self.study
        if saved is not None and (changed := [key for key in study | saved if study.get(key) != saved.get(key)]):
            raise SpecificationError(
                f"'{self.path}' holds a different study: it differs in {listing(changed)}. Repeat the original call to "
                "resume it; for a new study, give save= another name or delete the file."
            )
        if self.path:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            if self.path.exists() and self.path.stat().st_size > self._intact:
                os.truncate(self.path, self._intact)
        if saved is None:
            self._write({"format": FORMAT, "version": VERSION, "study": study})

    def add(self, entry: Record) -> None:
        # A timeout says as much of the machine as of the replication, so resuming tries it again.
        if "timeout" not in entry:
            self._write(entry)
        self._keep(entry)

    def _write(self, entry: Record) -> None:
        if self.path:
            with self.path.open("ab") as file:
                file.write(json.dumps(entry, allow_nan=False).encode() + b"\n")
