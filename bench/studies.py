"""How studies scale, and how they compare with theory: python -m bench.studies [PART …]"""

import os
import subprocess
import sys
import tempfile
import time

import numpy as np
import psutil

import jaxdfo
from bench.common import IMAGES, print_parts
from jaxdfo.recovery.sample_law import gaussian_moments
from jaxdfo.runtime.display import save_plot

# p/N: h/p on the Donoho–Tanner curve.
DONOHO_TANNER = {0.1: 0.1894, 0.3: 0.2908, 0.5: 0.3857, 0.7: 0.4988, 0.9: 0.6782}


def command(flags: str, folder: str, cores: int | None = None) -> tuple[float, float]:
    """Seconds and peak gigabytes of one `jaxdfo sweep`, on the first few cores (Linux only)."""
    out = tempfile.mkdtemp(dir=folder)
    line = [sys.executable, "-m", "jaxdfo", "sweep", *flags.split(), "--out", out]
    cache = os.environ | {"JAXDFO_CACHE": f"{folder}/cache"}
    start = time.perf_counter()
    process = psutil.Popen(line, env=cache, stdout=subprocess.DEVNULL)
    process.cpu_affinity(process.cpu_affinity()[:cores])
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"jaxdfo sweep {flags} failed.")
    return time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e9


def size() -> list[list]:
    grid = "--n 20 --samples 40:220:20 --sparsity 5,10,20 --trials"
    runs = [f"{grid} 200", f"{grid} 2000", "--n 100 --samples 1500 --sparsity 330 --trials 20"]
    with tempfile.TemporaryDirectory() as folder:
        command(f"{grid} 1", folder)
        rows = [[f"`{flags}`", *(f"{v:.2f}" for v in command(flags, folder))] for flags in runs]
    return [["`jaxdfo sweep`", "seconds", "peak GB"], *rows]


def dask() -> list[list]:
    """Each worker has one core, which it shares with the scheduler and the client."""
    grid = "--n 30 --samples 60:330:30 --sparsity 15,30,60 --trials"
    with tempfile.TemporaryDirectory() as folder:
        command(f"{grid} 1", folder)
        seconds = [command(f"{grid} 4000 --workers {k}", folder, k)[0] for k in (1, 2)]
    rows = [[k, f"{s:.0f}", f"{seconds[0] / s:.2f}×"] for k, s in enumerate(seconds, start=1)]
    return [["workers", "seconds", "speed"], *rows]


def theory() -> list[list]:
    rows: list[list] = [["ensemble", "50% point for h = 10, 20, 40", "largest difference"]]
    formula = np.array([gaussian_moments(210, 21, h)[0] for h in (10, 20, 40)])
    rows.append(["the formula", ", ".join(f"{p:.1f}" for p in formula), ""])
    for ensemble in ("gaussian", "psi"):
        found = jaxdfo.find_threshold(20, [10, 20, 40], ensemble=ensemble).transition().samples
        difference = f"{np.abs(found / formula - 1).max():.1%}"
        rows.append([ensemble, ", ".join(f"{p:.1f}" for p in found), difference])
    return rows


def donoho_tanner(columns: int = 400) -> list[list]:
    """The curve's h is seldom whole, so the search runs on its neighbours and interpolates."""
    rows: list[list] = [["p/N", "h/p, theory", "h/p, measured"]]
    for share, expected in DONOHO_TANNER.items():
        p = share * columns
        step = max(1, round(0.05 * expected * p))
        sparsity = round(expected * p) + np.array([-step, step])
        study = jaxdfo.find_threshold(
            None, sparsity, columns=columns, ensemble="gaussian", within=0.7
        )
        measured = np.interp(p, study.transition().samples, sparsity, np.nan, np.nan) / p
        rows.append([share, expected, f"{measured:.4f}"])
    return rows


def threshold() -> list[list]:
    """Each search must reach the width of its grid's interval, for every sparsity."""
    rows: list[list] = [
        ["grid, 200 trials per cell", "level", "grid's trials", "search's trials", "share"]
    ]
    grids = {
        "`--n 20`": (None, None),
        "`--n 20 --samples 40:220:20 --sparsity 5,10,20`": (range(40, 221, 20), [5, 10, 20]),
        "`--n 20 --sparsity 20`": (None, [20]),
    }
    for name, axes in grids.items():
        grid = jaxdfo.sweep(20, *axes)
        total = grid.trials * grid.successes.size
        for level in (0.5, 0.95):
            _, low, high = grid.transition(level)
            spent = sum(
                np.sum(jaxdfo.find_threshold(20, h, level, within=width / 2, seed=1).trials)
                for h, width in zip(grid.sparsity, high - low, strict=True)
            )
            rows.append([name, f"{level:.0%}", f"{total:,}", f"{spent:,}", f"{spent / total:.2f}"])
    return rows


def pictures() -> list[list]:
    ways = [{}, {"basis": "canonical"}, {"free_diagonal": True}, {"model": "frobenius"}]
    compared = [jaxdfo.sweep(10, range(30, 69, 2), 19, pattern="diagonal", **way) for way in ways]
    sizes = [jaxdfo.sweep(n, nested=True) for n in (6, 10, 14, 20)]
    drawings = {
        "transition.png": sizes[-1].plot,
        "growth.png": lambda ax: jaxdfo.plot_comparison(sizes, ax),
        "comparison.png": lambda ax: jaxdfo.plot_comparison(compared, ax),
    }
    for name, draw in drawings.items():
        save_plot(draw, IMAGES / name)
    return [["written"], *([name] for name in drawings)]


if __name__ == "__main__":
    print_parts(__doc__, size, dask, theory, donoho_tanner, threshold, pictures)
