"""Recover 600 sparse signals from few noisy measurements in one call, and draw the outcome."""

import matplotlib.pyplot as plt
import numpy as np

import jaxdfo

LENGTH, MEASUREMENTS, NONZEROS, SIGNALS = 256, 80, 10, 600

rng = np.random.default_rng(0)
A = rng.normal(size=(MEASUREMENTS, LENGTH)) / np.sqrt(MEASUREMENTS)
signals = rng.normal(size=(SIGNALS, LENGTH)) * (rng.random((SIGNALS, LENGTH)).argsort() < NONZEROS)
noise = np.geomspace(1e-4, 1e-1, SIGNALS)  # the standard deviation of one measurement
b = signals @ A.T + noise[:, None] * rng.normal(size=(SIGNALS, MEASUREMENTS))

# The noise has a length of about noise·√MEASUREMENTS, so allow each residual that much.
result = jaxdfo.recover(A, b, max_residual=noise * np.sqrt(MEASUREMENTS))
errors = np.linalg.norm(result.x - signals, axis=1)
print(result.message)
print(f"The median error is {np.median(errors / noise):.1f} times the noise.")

figure, (left, right) = plt.subplots(
    1, 2, figsize=(10, 3.6), layout="constrained", width_ratios=(3, 2)
)
shown = np.searchsorted(noise, 0.03)
support, found = np.flatnonzero(signals[shown]), np.flatnonzero(result.x[shown])
left.axhline(0, color="0.8", linewidth=1)
left.vlines(support, 0, signals[shown, support], color="0.6")
left.plot(
    support, signals[shown, support], "o", color="0.3", fillstyle="none", ms=9, label="signal"
)
left.plot(found, result.x[shown, found], ".", label="recovered")
left.set(xlabel="entry", ylabel="value", xlim=(-2, LENGTH + 1))
left.set_title(f"One signal from {MEASUREMENTS} measurements, with noise {noise[shown]:.2f}")
left.legend()
right.loglog(noise, errors, ".", markersize=3)
right.set(xlabel="noise", ylabel="error, in the 2-norm", title=f"All {SIGNALS} signals")
figure.savefig("noisy_signals.png", dpi=100)
print("The picture is in noisy_signals.png.")
