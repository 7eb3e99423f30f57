"""Helper processes, locks, and the search for every routine."""

import re
import time
from pathlib import Path

import filelock

import bayes_ldv
from bayes_ldv._cli.main import main
from bayes_ldv._numerics import precompile
from bayes_ldv._numerics.compiler import Routine
from bayes_ldv._numerics.kernel import Kernel
from bayes_ldv._numerics.native import cache, side_by_side
from bayes_ldv._numerics.target.multimodal_density import copy_draw, density_for_nutpie


def triple(x: float) -> float:
    return 3.0 * x


def halve(x: float) -> float:
    return 0.5 * x


def subclasses(cls):
    return {each for child in cls.__subclasses__() for each in (child, *subclasses(child))}


def test_every_routine_in_the_sources_is_found():
    found = precompile.all_routines()
    kernels = [cls for cls in subclasses(Kernel) if hasattr(cls, "loglik") and cls.__module__.startswith("bayes_ldv.")]
    assert {cls.evaluate for cls in kernels} <= set(found)
    sources = "".join(path.read_text(encoding="utf-8") for path in Path(bayes_ldv.__file__).parent.rglob("*.py"))
    named = set(re.findall(r"^ *@routine\n *def (\w+)", sources, flags=re.MULTILINE))
    assert len(named) > 15
    assert named <= {routine.function.__name__ for routine in found}


def test_a_helper_fills_the_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("BAYES_LDV_CACHE", str(tmp_path))
    monkeypatch.setattr(side_by_side, "_expected", [])
    side_by_side.dismiss_helpers()
    wanted = [copy_draw, density_for_nutpie]
    side_by_side.expect(wanted, cores=2)
    (helper,) = side_by_side._helpers
    while any(map(side_by_side.is_missing, wanted)) and helper.poll() is None:
        time.sleep(0.05)
    side_by_side.dismiss_helpers()
    assert all(cache.load(routine.key) for routine in wanted)
    assert helper.poll() is not None


def test_a_lock_that_is_never_freed_costs_only_a_wait_in_which_others_are_compiled(tmp_path, monkeypatch):
    monkeypatch.setenv("BAYES_LDV_CACHE", str(tmp_path))
    wanted, other = Routine(triple), Routine(halve)
    monkeypatch.setattr(side_by_side, "_expected", [other])
    monkeypatch.setattr(side_by_side, "_PATIENCE_SECONDS", 0.1)
    cache.require_writable()
    with filelock.FileLock(cache.folder() / f"{wanted.key}.lock"):
        assert wanted(2.0) == 6.0
    assert cache.load(other.key) is not None


def test_the_command_mends_the_cache_and_names_one_that_cannot_be_written(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("BAYES_LDV_CACHE", str(tmp_path))
    monkeypatch.setattr(precompile, "all_routines", lambda: [Routine(triple), Routine(halve)])
    for compiled in ("2", "none", "1"):
        assert main(["compile", "--cores", "1"]) == 0
        assert f"; {compiled} had to be compiled" in capsys.readouterr().out
        if compiled == "none":
            next(tmp_path.rglob("*.nbc")).write_bytes(b"cut short")
    (tmp_path / "file").touch()
    monkeypatch.setenv("BAYES_LDV_CACHE", str(tmp_path / "file" / "cache"))
    assert main(["compile"]) == 2
    assert str(tmp_path / "file") in capsys.readouterr().err
    assert main(["compile", "--cores", "0"]) == 2
