"""Run every benchmark in turn, and print the tables of docs/performance.md.

Run it on an idle Linux machine. It takes about an hour on two cores. A peer that is not installed gives a skipped row.
"""

import argparse
import importlib.metadata
import os
import platform
import subprocess
import sys
from pathlib import Path

LIBRARIES = ("jax", "numpy", "pandas", "arch", "scivol", "multiarch", "numpyro")


def sections(files: argparse.Namespace) -> dict[str, list[str]]:
    """Each section's script and arguments. A process of its own keeps one's programs and memory from the next."""
    univariate = ["univariate.py", files.index, "--only"]
    return {
        "First answers": [*univariate, "first-answers"],
        "Posteriors and rolling forecasts": [
            *univariate,
            "posteriors",
            "rolling-sv",
            "rolling-garch",
            "long-garch",
            "command",
        ],
        "SV extensions": [*univariate, "extensions"],
        "MCMC and particle filters": [*univariate, "mcmc", "long-series", "particles"],
        "Several assets": ["multivariate.py", files.currencies, files.stocks, files.wide],
        "Realized measures": ["realized.py", files.realized],
        "The nightly job": ["nightly.py", files.wide],
        "Gradients and training": ["gradients.py"],
        "Reading files": ["reader.py"],
        "Scale": ["scale.py", files.wide],
        "Counts for accelerators": ["counts.py", files.stocks],
    }


def machine() -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    installed = {found.name.lower(): found.version for found in importlib.metadata.distributions()}
    versions = ", ".join(f"{name} {installed[name]}" for name in LIBRARIES if name in installed)
    processor = next(names, platform.machine())
    return f"{len(os.sched_getaffinity(0))} cores of {processor}; Python {platform.python_version()}, {versions}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("index", help="daily prices of one asset, 752 or more")
    parser.add_argument("currencies", help="daily euro reference rates, as for multivariate.py")
    parser.add_argument("stocks", help="daily prices of about 30 stocks, with no gaps in the last 1,000 days")
    parser.add_argument("wide", help="daily prices of about 100 stocks over 2,500 days")
    parser.add_argument("realized", help="daily returns and realized variances, 2,000 or more")
    files = parser.parse_args()
    print(machine())
    failed = []
    for title, (script, *arguments) in sections(files).items():
        print(f"\n## {title}\n", flush=True)
        if subprocess.run([sys.executable, Path(__file__).with_name(script), *arguments]).returncode:
            failed.append(title)
    if failed:
        sys.exit(f"These sections failed: {', '.join(failed)}.")


if __name__ == "__main__":
    main()
