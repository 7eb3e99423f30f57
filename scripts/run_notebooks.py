"""Execute the notebooks with this Python, and fail if any cell raises an error."""

import argparse
import os
import re
import shutil
import sys
import tempfile
from pathlib import Path

import nbformat
from checking import ROOT, run_each
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError

CELL_SECONDS = 900
COMPILING = "bayes_ldv: compiling"
# What notebooks read from the checkout, because its licence keeps it out of the package.
BORROWED = Path("tests/reference/data/nhanes_adults.csv")


def execute(notebook: nbformat.NotebookNode) -> None:
    """Run every cell in a new kernel and an empty folder, which stands for that of the notebooks."""
    # With no folders to search, "python3" is the ipykernel of this interpreter, whatever kernels are installed.
    manager = AsyncKernelManager(kernel_name="python3", kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    client = NotebookClient(notebook, km=manager, timeout=CELL_SECONDS, record_timing=False, coalesce_streams=True)
    # The kernel picks its inline backend only if none is set.
    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    with tempfile.TemporaryDirectory() as folder:
        if os.name == "posix":
            # Sockets in a private folder, so that no port is opened.
            manager.transport, manager.ip = "ipc", str(Path(folder, "kernel"))
        (here := Path(folder, "notebooks")).mkdir()
        Path(folder, BORROWED).parent.mkdir(parents=True)
        shutil.copy(ROOT / BORROWED, Path(folder, BORROWED))
        client.execute(cwd=str(here), env=environment, cleanup_kc=True)


def local_traces(notebook: nbformat.NotebookNode) -> list[str]:
    """What the outputs hold that belongs to this machine, and so should not be stored."""
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    text = "\n".join(output.get("text", "") + output.get("data", {}).get("text/plain", "") for output in outputs)
    folders = [ROOT, Path(sys.prefix), Path.home(), Path(tempfile.gettempdir())]
    return [trace for trace in [COMPILING, *(f"{folder}{os.sep}" for folder in folders)] if trace in text]


def run(path: Path, write: bool) -> str | None:
    """Execute one notebook. Returns what went wrong, if anything did."""
    notebook = nbformat.read(path, as_version=4)
    try:
        execute(notebook)
        if write and COMPILING in local_traces(notebook):
            execute(notebook)
    except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
        return re.sub(r"\x1b\[[0-9;]*m", "", str(error))
    if write:
        if traces := local_traces(notebook):
            return f"Not written, because its outputs hold {traces}."
        nbformat.write(notebook, path)
    return None


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="notebooks, or the starts of their names, such as 04; all by default")
    parser.add_argument("--write", action="store_true", help="store the outputs in the notebooks")
    arguments = parser.parse_args()

    known, chosen = sorted((ROOT / "notebooks").glob("*.ipynb")), []
    for name in arguments.names or [""]:
        if not (matches := [path for path in known if path.name.startswith(Path(name).name)]):
            parser.error(f"no notebook is called {name!r}. There are: {', '.join(path.stem for path in known)}")
        chosen += matches

    return run_each(dict.fromkeys(chosen), lambda path: run(path, arguments.write))


if __name__ == "__main__":
    sys.exit(main())
