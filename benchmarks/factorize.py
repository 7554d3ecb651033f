"""`factorize`: against its Gram products, in batches, and where its two kurtosis solvers cross."""

from __future__ import annotations

import subprocess
import sys
from collections.abc import Callable
from functools import partial
from unittest import mock

import torch
from common import header, mixed, parse, row, seconds

import torchfca
from torchfca._io import demo_data as samples

IMPORT = (
    "import time, torch; start = time.perf_counter(); from torchfca import *; "
    "print(time.perf_counter() - start)"
)


def main() -> None:
    arguments = parse(__doc__, repeats=15)

    def problem(count: int, rows: int, columns: int) -> torch.Tensor:
        sources = samples.free_matrices(count, rows, columns, arguments.generator)
        return mixed(arguments, sources)[1].to(arguments.device)

    def compare(name: str, z: torch.Tensor, baseline: str, work: Callable[[], object]) -> None:
        ours, theirs = seconds(partial(torchfca.factorize, z), work, repeats=arguments.repeats)
        row(name, 1e3 * ours, baseline, 1e3 * theirs, ours / theirs)

    header("call", "ms", "baseline", "ms", "ratio")
    z, pairs = problem(2, 800, 1000), ((0, 0), (0, 1), (1, 1))
    compare("kurtosis, 2×800×1000", z, "3 Gram products", lambda: [z[i] @ z[j].T for i, j in pairs])
    batch = torch.stack([problem(2, 64, 64) for _ in range(256)])
    compare("kurtosis, 256×2×64×64", batch, "a loop", lambda: list(map(torchfca.factorize, batch)))
    imports = [float(subprocess.check_output([sys.executable, "-c", IMPORT])) for _ in range(3)]
    print(f"\nimporting all of torchfca adds {min(imports):.2f} s to importing torch")

    header("sources of 200×300", "table and Jacobi, ms", "direct iteration, ms")
    for count in (4, 8, 12, 16, 20, 24):
        solve = partial(torchfca.factorize, problem(count, 200, 300))
        times = []
        for most in (count, 0):
            with mock.patch("torchfca._fca.solvers.MAX_SOURCES_FOR_JACOBI", most):
                times.append(round(1e3 * seconds(solve, repeats=3)[0]))
        row(count, *times)


if __name__ == "__main__":
    main()
