"""The lines of a spectrum, from a tenth of the time samples."""

import numpy as np

import csrec

n, rng = 4096, np.random.default_rng(0)
times = np.flatnonzero(csrec.ensembles.poisson_gap_mask(n, n // 10, rng=rng))
lines = {300: 1.0, 310: 0.5, 1500: 0.2, 3333: 0.05}
signal = sum(height * np.exp(2j * np.pi * f * times / n) for f, height in lines.items())
noise = 0.02 * rng.standard_normal(2 * len(times)).view(complex)

A = csrec.PartialFourier(n, times, inverse=True, norm="forward")
result = csrec.omp(A, signal + noise, atol=1.05 * np.linalg.norm(noise))

for frequency, amplitude in zip(result.support, result.values, strict=True):
    print(f"line at {frequency}: {abs(amplitude):.3f}")
