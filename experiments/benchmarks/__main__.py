"""Run the benchmarks, each in its own process, and write docs/benchmarks.md.

With names, only those sections are measured again and the others are kept.
"""

import contextlib
import os
import platform
import re
import subprocess
import sys
from collections.abc import Mapping, Sequence
from importlib import metadata
from pathlib import Path

from experiments.support.flags import ROOT, Flags, run
from experiments.support.output import save_text

BENCHMARKS = [
    "smooth",
    "neighbours",
    "baseline",
    "methods",
    "moving_edges",
    "curves",
    "maps",
    "options",
    "american",
    "fitting",
    "integrals",
    "fractional",
    "fractional_plane",
    "many_dimensions",
    "spectral_axes",
    "sampling",
    "scaling",
    "dimensions",
    "tasmanian",
    "cluster",
    "startup",
]
#: These draw a picture, and take its folder as `--out`.
DRAWING = {"methods", "fractional"}
HEAD = """\
# Benchmarks

`make bench` writes this page, and `python -m experiments.benchmarks NAME …` rewrites the sections
named. Every ratio compares timings from one run. Expect the ratios, and not the times, to carry
over to another machine.
"""
LIBRARIES = ("adaptgrid", "numpy", "scipy", "numba")


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def crowding() -> str:
    """Return a caveat if more was running in the last minute than a benchmark accounts for."""
    load = os.getloadavg()[0] if hasattr(os, "getloadavg") else 0.0
    if load <= (os.cpu_count() or 1) + 1:
        return ""
    return f"\n\n**The machine was busy (load {load:.0f}), so these timings are unreliable.**"


def hardware() -> str:
    """Return the processor, the cores that we may use, and the versions that matter."""
    model = platform.machine()
    with contextlib.suppress(OSError, subprocess.CalledProcessError):
        if sys.platform == "darwin":
            query = ["sysctl", "-n", "machdep.cpu.brand_string"]
            model = subprocess.check_output(query, text=True).strip()
        elif found := re.search(r"model name\s*: (.+)", Path("/proc/cpuinfo").read_text()):
            model = found[1]
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in LIBRARIES)
    python = f"Python {platform.python_version()}"
    return f"{model}, {cores()} core(s), {platform.system()}, {python}, {versions}"


def measure(name: str, out: Path) -> str | None:
    """Echo what a benchmark prints and return it, or None if it fails."""
    command = [sys.executable, "-u", "-m", f"experiments.benchmarks.{name}"]
    if name in DRAWING:
        command += ["--out", str(out.resolve() / "figures")]
    environment = os.environ | {"PYTHONIOENCODING": "utf-8"}
    lines = []
    with subprocess.Popen(
        command, cwd=ROOT, env=environment, stdout=subprocess.PIPE, encoding="utf-8"
    ) as process:
        for line in process.stdout or ():
            print(line, end="", flush=True)
            lines.append(line)
    return None if process.returncode else "".join(lines).strip()


def read_sections(path: Path) -> dict[str, str]:
    """Return the sections of an earlier page, by benchmark."""
    text = path.read_text(encoding="utf-8") if path.exists() else ""
    _, *parts = re.split(r"^<!-- (\w+) -->$", text, flags=re.MULTILINE)
    return {name: section.strip() for name, section in zip(parts[::2], parts[1::2], strict=True)}


def page(sections: Mapping[str, str], machine: str) -> str:
    """Return the page. A section that was measured on another machine names its own."""
    parts = [f"{HEAD}\nMeasured on: {machine}.\n"]
    parts += [f"<!-- {name} -->\n{sections[name]}\n" for name in BENCHMARKS if name in sections]
    return "\n".join(parts)


def kept_sections(path: Path, machine: str) -> dict[str, str]:
    """Return the earlier sections, each marked with its machine if that is not this one."""
    sections = read_sections(path)
    earlier = sections and re.search(r"^Measured on: (.+)\.$", path.read_text("utf-8"), re.M)
    if not earlier or earlier[1] == machine:
        return sections
    note = "\n\nThis section was measured on: "
    return {n: s if note in s else f"{s}{note}{earlier[1]}." for n, s in sections.items()}


def main(argv: Sequence[str] | None = None) -> None:
    parser = Flags(__doc__, out=ROOT / "docs")
    parser.prog = "python -m experiments.benchmarks"
    parser.add_argument("names", nargs="*", default=BENCHMARKS, metavar="NAME", help="benchmarks")
    flags = parser.read(argv)
    if unknown := [name for name in flags.names if name not in BENCHMARKS]:
        parser.error(f"there is no benchmark {unknown[0]!r}; choose from {', '.join(BENCHMARKS)}")

    path, machine = flags.out / "benchmarks.md", hardware()
    sections, failed = kept_sections(path, machine), []
    for name in dict.fromkeys(flags.names):
        if section := measure(name, flags.out):
            sections[name] = section + crowding()
            save_text(path, page(sections, machine))  # At once, so an interruption loses little.
        else:
            failed.append(name)
            print(f"The benchmark {name} failed. Its section is left as it was.", file=sys.stderr)
    if failed:
        sys.exit(f"error: these benchmarks failed: {', '.join(failed)}.")


if __name__ == "__main__":
    run(main)
