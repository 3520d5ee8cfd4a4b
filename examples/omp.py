"""Orthogonal matching pursuit against ℓ1 minimisation, on the very same trials."""

import matplotlib.pyplot as plt
import numpy as np

import jaxdfo


def omp(A: np.ndarray, b: np.ndarray, free: int) -> np.ndarray:
    """Add the column that is most like the residual, and refit, until nothing is left."""
    p, q = A.shape
    chosen, lengths = list(range(q - free, q)), np.linalg.norm(A, axis=0)
    basis = np.linalg.qr(A[:, chosen])[0]
    residual = b - basis @ (b @ basis)
    while len(chosen) < p and np.linalg.norm(residual) > 1e-10 * np.linalg.norm(b):
        chosen.append(int(np.argmax(np.abs(residual @ A) / lengths)))
        new = A[:, chosen[-1]] - basis @ (A[:, chosen[-1]] @ basis)
        basis = np.column_stack([basis, new / np.linalg.norm(new)])
        residual -= basis[:, -1] * (residual @ basis[:, -1])
    x = np.zeros(q)
    x[chosen] = np.linalg.lstsq(A[:, chosen], b)[0]
    return x


def signs(rng: np.random.Generator, count: int) -> np.ndarray:
    """Nonzeros of equal size are the hardest for a greedy method. To ℓ1 the sizes do not matter."""
    return rng.choice([-1.0, 1.0], count)


if __name__ == "__main__":
    grid = {"delta": np.arange(1, 8) / 8, "rho": np.arange(1, 10) / 11, "trials": 20}
    shared = {"columns": 64, "ensemble": "gaussian", **grid}
    studies = [
        jaxdfo.sweep(**shared, label="ℓ1"),
        jaxdfo.sweep(**shared, solver=omp, label="OMP, normal nonzeros"),
        jaxdfo.sweep(**shared, solver=omp, signal=signs, label="OMP, nonzeros ±1"),
    ]
    for study in studies:
        print(f"{study.label}: ρ = {study.max_sparsity().sparsity[3] / 32:.2f} at δ = 0.5")
    jaxdfo.plot_comparison(studies)
    plt.savefig("omp.png", dpi=100)
