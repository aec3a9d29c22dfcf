"""Time a night's `jaxvol update` as a whole process, with its programs cached, and print a Markdown table."""

import argparse
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from timing import environment_with

import jaxvol as jv

NIGHTS = 6
JAXVOL = [sys.executable, "-m", "jaxvol"]


def seconds(command: list[str], folder: Path) -> float:
    began = time.perf_counter()
    subprocess.run(command, env=environment_with(folder / "cache"), cwd=folder, capture_output=True, check=True)
    return time.perf_counter() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", help="daily prices of about 100 stocks")
    prices = jv.read(parser.parse_args().file).prices
    update = [*JAXVOL, "update", "desk.npz", "tonight.csv", "--risk", "1%", "-o", "risk.csv"]
    nights, imports = [], []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        prices.iloc[:-NIGHTS].to_csv(folder / "prices.csv")
        seconds([*JAXVOL, "fit", "prices.csv", "-m", "garch-t", "--save", "desk.npz"], folder)
        for row in range(len(prices) - NIGHTS, len(prices)):
            prices.iloc[[row]].to_csv(folder / "tonight.csv")
            nights.append(seconds(update, folder))
            imports.append(seconds([sys.executable, "-c", "import jax"], folder))
    cached = statistics.median(nights[1:])
    beside = statistics.median(imports)
    job = f"`garch-t`, {prices.shape[1]} stocks of {len(prices):,} days, with one-day VaR and ES"
    print("| Job | First night | Later nights | `import jax` | Time over that |\n| --- | --- | --- | --- | --- |")
    print(f"| {job} | {nights[0]:.1f} s | {cached:.2f} s | {beside:.2f} s | {cached / beside:.1f}x |")


if __name__ == "__main__":
    main()
