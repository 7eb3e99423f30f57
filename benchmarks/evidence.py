"""What the evidence scripts share: their options, and the sections of results.md that they write."""

import argparse
import platform
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path

from joblib import cpu_count

ROOT = Path(__file__).parents[1]


def parser(description: str | None) -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(description=description, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    options.add_argument("--seed", type=int, default=2018, help="decides every result")
    options.add_argument("--workers", type=int, help="local processes; one for each core if not given")
    options.add_argument("--save", type=Path, default=ROOT / "out" / "evidence", help="the folder to resume from")
    options.add_argument("--page", type=Path, default=ROOT / "benchmarks" / "results.md", help="the page to write into")
    return options


def table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(str(cell).replace("|", "\\|") for cell in line) + " |" for line in lines)


def provenance(cpu_seconds: float, seed: int, *, arguments: bool = True) -> str:
    command = shlex.join(["python", f"benchmarks/{Path(sys.argv[0]).name}", *sys.argv[1:] * arguments])
    return (
        f"Measured by `{command}` with seed {seed}, in {cpu_seconds / 60:.1f} core-minutes, on {cpu_count()} "
        f"{platform.machine()} cores under {platform.system()}."
    )


def publish(page: Path, name: str, paragraphs: Sequence[str]) -> None:
    """Replace what lies between the section's markers, or add the section if the page lacks it."""
    begin, end = f"<!-- begin {name} -->", f"<!-- end {name} -->"
    before, _, rest = (page.read_text(encoding="utf-8") if page.exists() else "").partition(begin)
    if rest and end not in rest:
        raise SystemExit(f"{page} has {begin} but not {end}. Put that marker back, and run this again.")
    body, after = "\n\n".join(filter(None, paragraphs)), rest.partition(end)[2] or "\n"
    page.write_text(f"{before}{begin}\n\n{body}\n\n{end}{after}", encoding="utf-8")
    print(body)


def published_rows(page: Path, name: str) -> dict[str, list[str]]:
    """The rows of the first table in a section, by their first cell."""
    text = page.read_text(encoding="utf-8") if page.exists() else ""
    section = text.partition(f"<!-- begin {name} -->")[2].partition(f"<!-- end {name} -->")[0]
    lines = next((part for part in section.split("\n\n") if part.startswith("|")), "").splitlines()[2:]
    rows = [[cell.replace("\\|", "|") for cell in line[2:-2].split(" | ")] for line in lines]
    return {row[0]: row for row in rows}


def machine() -> str:
    """The command that is running, and what it runs on."""
    command = shlex.join(["python", f"benchmarks/{Path(sys.argv[0]).name}", *sys.argv[1:]])
    info = Path("/proc/cpuinfo")
    names = (
        [line.split(":")[1].strip() for line in info.read_text().splitlines() if "model name" in line]
        if info.exists()
        else []
    )
    return f"Measured by `{command}` on {cpu_count()} cores of {names[0] if names else platform.machine()}."
