"""Records, the bounds-checked mode and the cache of compiled code."""

import os
import shutil
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import bayes_ldv
from bayes_ldv._numerics.compiler import Matrix, Record, Routine, Vector, routine, scratch
from bayes_ldv._numerics.native import cache


class Term(Record):
    factor: float

    @routine
    def value(self, x: Vector) -> float:
        return self.factor * x[0]


class Corner(Term):
    table: Matrix

    @routine
    def value(self, x: Vector) -> float:
        return self.factor * self.table[len(self.table) - 1, self.table.shape[1] - 1]


class Total(Record):
    terms: Sequence[Term]
    extra: Term | None = None

    @routine
    def value(self, x: Vector) -> float:
        total = self.extra.value(x) if self.has_extra else 0.0
        for k in range(len(self.terms)):
            total += self.terms[k].value(x=x)
        return total


def test_records_nest_and_override():
    total, x = Total(terms=[Term(factor=0.5), Corner(factor=2.0, table=np.arange(6.0).reshape(2, 3))]), np.array([3.0])
    assert total.value(x) == 11.5
    assert replace(total, extra=Term(factor=-1.0)).value(x) == 8.5


@pytest.mark.parametrize("table", [np.zeros(3), np.zeros((2, 2), dtype=int), np.zeros((2, 3)).T, [[1.0]]])
def test_a_field_of_the_wrong_kind_is_refused_by_name(table):
    with pytest.raises(TypeError, match=r"Corner\.table"):
        Corner(factor=1.0, table=table).value(np.ones(1))


def test_routines_that_one_function_makes_are_kept_apart():
    def times(factor):
        @routine
        def scaled(x: float) -> float:
            return factor * x

        return scaled

    assert [times(2.0)(1.0), times(3.0)(1.0)] == [2.0, 3.0]


@routine
def hoard(size: int, out: Vector) -> None:
    out[0] = scratch(size).ctypes.data


def test_scratch_that_cannot_be_had_is_an_error():
    with pytest.raises((MemoryError, IndexError), match="hoard"):
        hoard(1 << 58, np.zeros(1))


def run(source, folder, **environment):
    """Run a script in a new process, with its cache in the folder."""
    (script := folder / "script.py").write_text(source)
    paths = {"BAYES_LDV_CACHE": str(folder / "cache"), "PYTHONPATH": str(Path(bayes_ldv.__file__).parents[1])}
    done = subprocess.run(
        [sys.executable, script], env=os.environ | paths | environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done


OVERRUN = """
import numpy as np
from bayes_ldv._numerics.compiler import scratch
from bayes_ldv._numerics.kernel import TILE, Kernel, index, parameter
from bayes_ldv._numerics.kernels.standard import NormalDensity

class Careless(Kernel):
    fault: int
    inner: Kernel = NormalDensity()
    x, absent = index(count=lambda self: 2), index(when=lambda self: False)
    cuts = parameter(count=lambda self: 1)

    def loglik(self, n, row, shared, value, slope):
        value[0] = row.x[2 if self.fault == 1 else 1, 0] + shared.cuts[1 if self.fault == 2 else 0]
        value[0] += scratch(3)[3 if self.fault == 3 else 2]
        if self.fault == 4:
            slope.absent[0] = 0.0
        self.inner.evaluate(n, row.x, value=value, by_index=scratch(0 if self.fault == 5 else 1, TILE))

for fault in [0, 1, 2, 3, 4, 5, 0]:
    try:
        Careless(fault=fault)(np.zeros((2, 1)), [0.0])
        print("fine")
    except IndexError as error:
        print(str(error).split(".")[-2])
"""


def test_the_checked_mode_raises_for_each_kind_of_overrun(tmp_path):
    done = run(OVERRUN, tmp_path, BAYES_LDV_CHECK_BOUNDS="1")
    assert done.stdout.split() == ["fine", *["Careless"] * 4, "NormalDensity", "fine"]
    assert [folder.name.endswith("-checked") for folder in (tmp_path / "cache").iterdir()] == [True]


def double(x: float) -> float:
    return 2.0 * x


@pytest.mark.parametrize(
    "damage",
    [lambda old: b"", lambda old: old[: len(old) // 2], lambda old: old[:500] + bytes([old[500] ^ 1]) + old[501:]],
    ids=["empty", "cut short", "one bit"],
)
def test_a_damaged_cache_file_is_compiled_again(tmp_path, monkeypatch, damage):
    monkeypatch.setenv("BAYES_LDV_CACHE", str(tmp_path))
    assert Routine(double)(1.0) == 2.0
    (file,) = tmp_path.rglob("*.nbc")
    file.write_bytes(damage(file.read_bytes()))
    assert cache.load(file.stem) is None
    assert Routine(double)(2.0) == 4.0
    assert cache.load(file.stem) is not None


def test_a_cache_folder_that_cannot_be_made_costs_only_the_cache(tmp_path, monkeypatch, capsys):
    (tmp_path / "file").touch()
    monkeypatch.setenv("BAYES_LDV_CACHE", str(tmp_path / "file" / "cache"))
    assert Routine(double)(1.0) == 2.0
    assert "cannot write to" in capsys.readouterr().err


DOUBLE = """
from bayes_ldv._numerics.compiler import routine

@routine
def double(x: float) -> float:
    return 2.0 * x

print(double(2.0))
"""
FULL_DISK = """
import resource, signal
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (500, resource.getrlimit(resource.RLIMIT_FSIZE)[1]))
"""


@pytest.mark.skipif(os.name != "posix", reason="a limit on file size stands in for a full disk")
def test_a_full_disk_costs_only_the_cache(tmp_path):
    done = run(FULL_DISK + DOUBLE, tmp_path, PYTHONDONTWRITEBYTECODE="1")
    assert done.stdout == "4.0\n"
    assert "cannot write to" in done.stderr
    assert not [path for path in (tmp_path / "cache").rglob("*") if path.is_file()]


def test_the_cache_follows_the_text_and_the_processor_but_not_the_path(tmp_path):
    assert "compiling" in run(DOUBLE, tmp_path).stderr
    copy = shutil.copytree(Path(bayes_ldv.__file__).parent / "_numerics", tmp_path / "copy/bayes_ldv/_numerics")
    elsewhere = {"PYTHONPATH": str(tmp_path / "copy")}
    (copy.parent / "__init__.py").touch()
    assert "compiling" not in run(DOUBLE, tmp_path, **elsewhere).stderr
    with (copy / "native/words.py").open("a") as file:
        file.write("# A change two imports away.\n")
    assert "compiling" in run(DOUBLE, tmp_path, **elsewhere).stderr
    assert "compiling" in run(DOUBLE, tmp_path, NUMBA_CPU_NAME="generic").stderr
    assert sorted("-generic-" in folder.name for folder in (tmp_path / "cache").iterdir()) == [False, True]
