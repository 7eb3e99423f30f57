"""The runner gives the same results wherever it runs, whatever dies on the way."""

import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest

import bayes_ldv as ldv
from bayes_ldv._studies import stalls
from bayes_ldv._studies.fingerprint import fingerprint
from bayes_ldv._studies.runner import Plan, repeat

EXPECTED = [np.random.default_rng(child).random() for child in np.random.SeedSequence(7).spawn(12)]


def run(task=lambda rng: {"u": rng.random()}, replications=12, seed=7, identity=None, **options):
    options = options or {"workers": 1}
    return repeat(task, "test", identity or {}, Plan(replications, seed, progress=False, **options))


def values(done):
    return [result["u"] for result in done.results.values()]


def lethal(marker, once, always=None):
    """A task that kills its own worker: at one replication the first time, and at another every time."""

    def task(rng):
        u = rng.random()
        if u == always or (u == once and not marker.exists()):
            if u == once:
                marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return {"u": u}

    return task


def test_local_workers_that_die_are_replaced_and_counted(tmp_path):
    done = run(lethal(tmp_path / "died", EXPECTED[3], EXPECTED[8]), workers=2)
    assert values(done) == EXPECTED[:8] + EXPECTED[9:]
    assert list(done.errors) == [8] and done.errors[8].startswith("WorkerDied")
    assert len(done.events) == 2


def test_a_stalled_replication_is_named(monkeypatch, capsys):
    def task(rng):
        if rng.random() == EXPECTED[4]:
            time.sleep(0.5)
            raise KeyboardInterrupt
        return {}

    monkeypatch.setattr(stalls, "PATIENCE", 0.1)
    monkeypatch.setattr(stalls, "_TIMES_LONGEST", 0)
    with pytest.raises(KeyboardInterrupt, match="waiting for replication 4"):
        run(task)
    assert capsys.readouterr().err.count("replication 4 (seed 7) has run for") == 1


def test_a_timeout_is_a_failure_that_resuming_tries_again(tmp_path):
    done = run(lambda rng: time.sleep(600), replications=2, workers=1, timeout=0.2, save=tmp_path / "study")
    assert list(done.errors) == [0, 1] and done.errors[1].startswith("TimedOut")
    assert values(run(workers=1, save=tmp_path / "study")) == EXPECTED


def test_a_dask_cluster_survives_a_killed_worker(tmp_path):
    from distributed import Client, LocalCluster

    # Dask serves health checks over HTTP even without a dashboard, so that port is kept on loopback too.
    quiet = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    options = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0", "--no-nanny"]
    options += ["--nthreads", "1", "--local-directory", str(tmp_path)]
    with (
        LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None, scheduler_kwargs=quiet) as cluster,
        Client(cluster) as client,
    ):
        command = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address, *options]
        workers = [subprocess.Popen(command, stderr=subprocess.DEVNULL) for _ in range(2)]
        try:
            client.wait_for_workers(2, timeout=300)
            done = run(lethal(tmp_path / "died", EXPECTED[5]), client=client)
            assert values(done) == EXPECTED
            assert len(client.nthreads()) == len(done.events) == 1

            model = ldv.probit("inlf ~ educ", ldv.datasets.load("mroz"))
            study = {"params": {"beta": [-1, 0.1]}, "replications": 4, "seed": 1, "progress": False}
            there, here = ldv.monte_carlo(model, client=client, **study), ldv.monte_carlo(model, workers=1, **study)
            pd.testing.assert_frame_equal(there.estimates, here.estimates, check_exact=True)
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()


SCRIPT = """
import os, signal, sys
from pathlib import Path
from bayes_ldv._studies.runner import Plan, repeat

path, parent = Path(sys.argv[1]), os.getpid()

def task(rng):
    if len(path.read_bytes().splitlines()) > 4 and os.getppid() == parent:
        os.kill(parent, signal.SIGKILL)
    return {"u": rng.random()}

repeat(task, "test", {}, Plan(12, 7, workers=2, save=path))
"""


def test_a_killed_script_without_a_main_guard_resumes(tmp_path):
    script, path = tmp_path / "script.py", tmp_path / "study.jsonl"
    script.write_text(SCRIPT)
    # The pipes close only when the orphaned workers have ended too.
    killed = subprocess.run([sys.executable, script, path], capture_output=True, timeout=300)
    assert killed.returncode == -signal.SIGKILL
    saved = path.read_bytes().count(b"\n") - 1
    assert 4 <= saved < 12
    with path.open("ab") as file:
        file.write(b'{"replication": 11, "result": {"u": 0.1')
    calls = []
    done = run(lambda rng: calls.append(1) or {"u": rng.random()}, seed=None, workers=1, save=path)
    assert values(done) == EXPECTED and len(calls) == 12 - saved
    assert len([json.loads(line) for line in path.read_text().splitlines()]) == 13


def test_a_worker_whose_study_died_while_it_was_starting_ends():
    script = "from bayes_ldv._studies.workers import _start_worker; import time; _start_worker(b'', -1); time.sleep(60)"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True)
    assert (done.returncode, done.stderr) == (1, b"")


def test_files_of_others_are_refused_and_left_alone(tmp_path):
    path = tmp_path / "study.jsonl"
    run(replications=3, workers=1, save=path)
    good = path.read_text()
    with pytest.raises(ldv.SpecificationError, match="differs in 'seed'"):
        run(seed=8, workers=1, save=path)
    with pytest.raises(ldv.SpecificationError, match="differs in 'data'"):
        run(identity={"data": "other"}, workers=1, save=path)
    assert path.read_text() == good
    for text, message in [
        ("a,b", "not a saved study"),
        (good.replace('"version": 1', '"version": 2'), "version 2"),
        (good + "oops\n", "Line 5"),
    ]:
        path.write_text(text)
        with pytest.raises(ldv.DataError, match=message):
            run(workers=1, save=path)
        assert path.read_text() == text
    for text in (good, good[:9]):
        path.write_text(text)
        assert values(run(workers=1, save=path)) == EXPECTED


def test_a_function_is_known_by_what_it_does():
    def defined(source):
        exec(source, scope := {"__name__": "__main__"})
        return fingerprint(scope["f"])

    source = "k = 1\ndef g(d): return d * 2\nf = lambda d: g(d) + k"
    assert defined(source) == defined("\n\n" + source)
    assert len({defined(source), defined(source.replace("2", "3")), defined(source.replace("1", "4"))}) == 3


@pytest.mark.parametrize(
    "options",
    [{"workers": 0}, {"seed": -1}, {"client": "here"}, {"client": 1, "workers": 2}, {"save": True}, {"timeout": 0}],
)
def test_bad_options_are_refused(options):
    with pytest.raises(ldv.SpecificationError, match=next(iter(options))):
        Plan(10, **options)
