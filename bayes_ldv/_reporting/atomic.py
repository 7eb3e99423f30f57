"""Write a file whole or not at all."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path

from bayes_ldv._errors import SpecificationError

type FilePath = str | os.PathLike[str]


def as_path(path: FilePath) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise SpecificationError(f"Give the path of a file, not a {type(path).__name__}.")
    return Path(os.path.expanduser(path))


@contextlib.contextmanager
def replacing(path: FilePath) -> Iterator[Path]:
    """An empty file to fill, which takes the place of `path` only if the block ends well."""
    given = as_path(path)
    # Through a link, the file that it points to is replaced.
    target = Path(os.path.realpath(given))
    if target.exists() and not target.is_file():
        raise SpecificationError(f"Cannot write {given}: it is a folder or a device. Give the name of a file.")
    temporary = target.with_name(f".{target.name[:40]}.{secrets.token_hex(6)}.part")
    try:
        temporary.touch(exist_ok=False)
        if target.exists():
            os.close(os.open(target, os.O_WRONLY))  # a rename would override a read-only file
            shutil.copymode(target, temporary)
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(target)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else str(error)
        if not target.parent.is_dir():
            cause = "Its folder does not exist. Create it first"
        raise OSError(error.errno, cause, str(given)) from error
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def write_bytes(path: FilePath, content: bytes | memoryview) -> None:
    with replacing(path) as temporary:
        temporary.write_bytes(content)


def write_text(path: FilePath, text: str, encoding: str = "utf-8") -> None:
    write_bytes(path, text.encode(encoding))
