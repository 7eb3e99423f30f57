"""Machine code kept on disk. Losing the cache, or any part of it, costs only the time to compile again."""

import contextlib
import hashlib
import os
import pickle
import re
import sys
import tempfile
import uuid
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import Any

import numba
import platformdirs
from numba.core.registry import cpu_target

CHECKED = os.environ.get("BAYES_LDV_CHECK_BOUNDS", "") not in ("", "0")
PACKAGE_PARENT = Path(__file__).parents[3]
_IMPORT = re.compile(r"^from (bayes_ldv\._numerics[\w.]*) import (\([^)]*|.*)", flags=re.MULTILINE)
_CHECKSUM_BYTES = 32


def digest_of(modules: Iterable[str]) -> str | None:
    """A hash of these modules as they are now, or None if one has no source file, as at a prompt."""
    paths = [Path(getattr(sys.modules.get(module), "__file__", None) or "") for module in modules]
    return "".join(map(_digest, paths)) if all(path.suffix == ".py" and path.is_file() for path in paths) else None


def _digest(path: Path) -> str:
    """A hash of a file's text and of all the numerics that it imports, wherever they are installed."""
    source, imported = path.read_text(encoding="utf-8"), []
    for module, names in _IMPORT.findall(source):
        place = PACKAGE_PARENT.joinpath(*module.split("."))
        imported += [place / name for name in re.findall(r"\w+", names)] if place.is_dir() else [place]
    files = [file for place in imported if (file := place.with_suffix(".py")).is_file()]
    return hashlib.sha256("".join([source, *map(_imported_digest, files)]).encode()).hexdigest()[:16]


_imported_digest = cache(_digest)


def folder() -> Path:
    """One folder for each compiler and processor, since machines may share a home directory."""
    triple, processor, features = cpu_target.target_context.codegen().magic_tuple()
    details = triple, features, sys.implementation.cache_tag, str(numba.config.OPT), numba.config.BOUNDSCHECK
    name = f"numba-{numba.__version__}-{processor}-{hashlib.sha256(repr(details).encode()).hexdigest()[:8]}"
    root = Path(os.environ.get("BAYES_LDV_CACHE") or platformdirs.user_cache_dir("bayes_ldv"))
    return root / (f"{name}-checked" if CHECKED else name)


def has(name: str) -> bool:
    return os.path.isfile(folder() / f"{name}.nbc")


def require_writable() -> None:
    folder().mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=folder()).close()


def load(name: str) -> Any:
    """What was saved under this name, or None if it is absent or damaged. Damaged machine code must never run."""
    try:
        content = (folder() / f"{name}.nbc").read_bytes()
    except OSError:
        return None
    checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
    return pickle.loads(payload) if hashlib.sha256(payload).digest() == checksum else None


def save(name: str, code: Any) -> None:
    payload, place = pickle.dumps(code), folder()
    partial = place / f"{uuid.uuid4().hex}.tmp"
    try:
        place.mkdir(parents=True, exist_ok=True)
        partial.write_bytes(hashlib.sha256(payload).digest() + payload)
        partial.replace(place / f"{name}.nbc")
    except OSError:
        announce(f"cannot write to {place.parent}; set BAYES_LDV_CACHE to keep compiled code.")
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


@cache
def announce(message: str) -> None:
    """Say it once. The stream may be a file on the same full disk."""
    with contextlib.suppress(OSError):
        print(f"bayes_ldv: {message}", file=sys.stderr)
