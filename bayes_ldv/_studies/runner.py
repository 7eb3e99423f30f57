"""Repeat a seeded task, saving as it goes. Every study runs on this."""

import os
import secrets
from contextlib import closing
from dataclasses import dataclass
from importlib import metadata
from numbers import Integral, Real
from typing import Any

from bayes_ldv._errors import SpecificationError
from bayes_ldv._studies.journal import Journal, Record
from bayes_ldv._studies.stalls import watching
from bayes_ldv._studies.workers import Entries, Task, in_this_process, on_cluster, on_processes


def require_count(name: str, value: Any, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise SpecificationError(f"{name}={value!r} is not valid. Give a whole number of at least {least}.")


@dataclass(frozen=True)
class Plan:
    """How many replications, and where. Short of a timeout, only the first two fields affect the results."""

    replications: int
    seed: int | None = None
    workers: int | None = None
    client: Any = None
    save: str | os.PathLike[str] | None = None
    progress: bool = True
    timeout: float | None = None

    def __post_init__(self) -> None:
        require_count("replications", self.replications, 2)
        if self.seed is not None:
            require_count("seed", self.seed, 0)
        if self.workers is not None:
            require_count("workers", self.workers, 1)
        if not isinstance(self.save, str | os.PathLike | None):
            raise SpecificationError(f"save={self.save!r} is not valid. Name a file, such as 'study.jsonl'.")
        if self.client is not None and self.workers is not None:
            raise SpecificationError("workers= counts local processes, and client= has its own. Give one of the two.")
        if self.client is not None and not hasattr(self.client, "nthreads"):
            raise SpecificationError(f"client={self.client!r} is not valid. Give a dask.distributed.Client.")
        if self.timeout is not None:
            if isinstance(self.timeout, bool) or not isinstance(self.timeout, Real) or not 0 < self.timeout < 1e9:
                raise SpecificationError(f"timeout={self.timeout!r} is not valid. Give a positive number of seconds.")
            if self.client is not None:
                raise SpecificationError("timeout= stops a local process, and cannot stop client='s. Give one of them.")


@dataclass(frozen=True)
class Run:
    seed: int
    # One for each replication, in order, with a "result" or an "error".
    records: list[Record]
    # Workers that were lost on the way.
    events: list[str]

    @property
    def results(self) -> dict[int, Record]:
        return {record["replication"]: record["result"] for record in self.records if "result" in record}

    @property
    def errors(self) -> dict[int, str]:
        return {record["replication"]: record["error"] for record in self.records if "error" in record}

    @property
    def cpu_seconds(self) -> float:
        return sum(record.get("cpu", 0.0) for record in self.records)


def repeat(task: Task, title: str, identity: Record, plan: Plan) -> Run:
    """`identity` is all that the results depend on besides the seed. A saved study may gain replications."""
    from rich import progress as bars
    from rich.console import Console

    journal = Journal(plan.save)
    seed = int((journal.study or {}).get("seed", secrets.randbelow(2**31)) if plan.seed is None else plan.seed)
    journal.begin({"kind": title, "seed": seed, "release": metadata.version("bayes-ldv")} | identity)
    wanted = range(plan.replications)
    if pending := [replication for replication in wanted if replication not in journal.records]:
        failed = sum("error" in journal.records.get(replication, ()) for replication in wanted)
        columns = (
            "{task.description}",
            bars.BarColumn(),
            bars.MofNCompleteColumn(),
            "{task.fields[failed]}",
            bars.TimeRemainingColumn(elapsed_when_finished=True),
        )
        display = bars.Progress(
            *columns, console=Console(stderr=True), disable=not plan.progress, redirect_stdout=False
        )
        bar = display.add_task(title, total=len(wanted), completed=len(wanted) - len(pending), failed="")
        with display, watching(pending, journal.records, seed), closing(_entries(task, seed, pending, plan)) as entries:
            for entry in entries:
                journal.add(entry)
                failed += "error" in entry
                display.update(bar, advance="replication" in entry, failed=f"{failed} failed" if failed else "")
    return Run(seed, [journal.records[replication] for replication in wanted], journal.events)


def _entries(task: Task, seed: int, pending: list[int], plan: Plan) -> Entries:
    if plan.client is not None:
        return on_cluster(task, seed, pending, plan.client)
    if plan.workers == 1 and plan.timeout is None:
        return in_this_process(task, seed, pending)
    from joblib import cpu_count

    return on_processes(task, seed, pending, plan.workers or cpu_count(), plan.timeout)
