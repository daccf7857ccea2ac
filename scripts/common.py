"""What the scripts share: timing side by side, tables, and finding the public data."""

import os
import platform
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import torch

ROOT = Path(__file__).resolve().parent.parent
PICTURES = ROOT / "docs" / "pictures"


def data_folder() -> Path:
    """The folder that TORCHRECON_DATA names."""
    if not os.environ.get("TORCHRECON_DATA"):
        raise SystemExit(
            "Set TORCHRECON_DATA to the folder of public files; docs/development.md lists them."
        )
    return Path(os.environ["TORCHRECON_DATA"])


def machine() -> str:
    """The processor and threads behind a timing."""
    name = platform.processor() or platform.machine()
    if (info := Path("/proc/cpuinfo")).exists():
        name = next(
            (
                line.split(":")[1].strip()
                for line in info.read_text().splitlines()
                if "model name" in line
            ),
            name,
        )
    return f"{name}, {torch.get_num_threads()} threads, torch {torch.__version__}"


@contextmanager
def one_thread() -> Iterator[None]:
    from threadpoolctl import threadpool_limits

    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with threadpool_limits(1):
            yield
    finally:
        torch.set_num_threads(before)


def seconds(work: Callable[[], object]) -> float:
    """The time of one call."""
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def _repeat(work: Callable[[], object], least: float) -> list[float]:
    times = [seconds(work)]
    while sum(times) < least:
        times.append(seconds(work))
    return times


def race(contenders: Mapping[str, Callable[[], object]], rounds: int = 5) -> dict[str, float]:
    """The lower quartile of each contender's times, taking turns so that all meet the same machine.

    In each turn a contender first runs untimed, until the last one's threads have stopped spinning.
    """
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for turn in range(rounds):
        for name, work in contenders.items():
            if turn == 0 or times[name][-1] < 1:
                _repeat(work, 0.2)
            times[name] += _repeat(work, 0.1)
    return {name: float(np.percentile(each, 25)) for name, each in times.items()}


def table(title: str, header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    """Print a Markdown table, and return it."""
    lines = [header, ["---"] * len(header), *rows]
    body = "".join("| " + " | ".join(map(str, line)) + " |\n" for line in lines)
    text = f"{title}\n\n{body}".lstrip()
    print(text, flush=True)
    return text


def write_sections(
    page: Path, sections: Mapping[str, Callable[[], str]], names: Sequence[str]
) -> None:
    """Run the named sections, or all of them, and put each one's text between its markers."""
    if unknown := set(names) - set(sections):
        raise SystemExit(f"No section {', '.join(unknown)}: choose from {', '.join(sections)}.")
    warnings.simplefilter("ignore")
    _write_section(page, "machine", machine() + ".\n")
    for name in names or sections:
        _write_section(page, name, sections[name]())


def write_pages(pages: Mapping[Path, Mapping[str, Callable[[], str]]]) -> None:
    """The same for several pages, and the sections that the command line names."""
    known = [name for sections in pages.values() for name in sections]
    if unknown := set(sys.argv[1:]) - set(known):
        raise SystemExit(f"No section {', '.join(unknown)}: choose from {', '.join(known)}.")
    for page, sections in pages.items():
        if names := [name for name in sys.argv[1:] or known if name in sections]:
            write_sections(page, sections, names)


def _write_section(page: Path, name: str, text: str) -> None:
    start = f"<!-- {name} -->"
    end = "<!-- end -->"
    before, rest = page.read_text().split(start)
    after = rest.split(end, 1)[1]
    page.write_text(f"{before}{start}\n{text}{end}{after}")


def steps_to(error: torch.Tensor, level: float = 0.01) -> np.ndarray:
    """Each problem's first step with an error below the level, or infinity."""
    below = (error < level).numpy()
    return np.where(below.any(0), below.argmax(0) + 1, np.inf)
