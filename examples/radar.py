"""
Radar
=====

A stepped-frequency radar sends 48 of its 256 frequencies. A target's delay turns the phase in
proportion to the frequency, so each target is a tone. Two here are closer than the bandwidth
would resolve.
"""

import matplotlib.pyplot as plt
import numpy as np

import csrec

LIGHT, rng = 299_792_458, np.random.default_rng(0)
hertz = 10e9 + 1e6 * np.sort(rng.choice(256, 48, replace=False))
ranges, strengths = np.array([31.4, 31.8, 77.7, 120.3]), np.array([1, 0.8, 0.3, 0.08])
turns_per_metre = -2 * hertz / LIGHT
returns = np.exp(2j * np.pi * np.outer(turns_per_metre, ranges)) @ strengths
returns += 0.02 * rng.standard_normal((48, 2)) @ [1, 1j]

# With these in the place of times, a frequency is a range in metres.
targets = csrec.find_tones(turns_per_metre, returns, band=(0, 149))
for metres, error in zip(targets.frequencies, targets.standard_errors, strict=True):
    print(f"target at {metres:.3f} ± {error:.3f} m")

grid = np.linspace(0, 149, 3000)
matched = np.abs(np.exp(-2j * np.pi * np.outer(grid, turns_per_metre)) @ returns) / 48
_, ax = plt.subplots(figsize=(8, 3.5), layout="constrained")
ax.plot(grid, matched, color="0.7", linewidth=0.8, label="matched filter")
ax.plot(ranges, strengths, "o", color="C1", fillstyle="none", markersize=10, label="truth")
ax.stem(targets.frequencies, np.abs(targets.amplitudes), basefmt=" ", label="csrec")
ax.set(xlabel="range in metres", ylabel="strength")
ax.legend()
plt.show()
