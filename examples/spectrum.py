"""
Uneven samples
==============

Tones that lie between the FFT's bins, from a tenth of the time samples.
"""

import matplotlib.pyplot as plt
import numpy as np

import csrec

n, rng = 4096, np.random.default_rng(0)
times = np.sort(rng.choice(n, n // 10, replace=False))
lines = {300.3: 1.0, 300.9: 0.5, 1500.5: 0.2, -763.2: 0.05}
signal = sum(height * np.exp(2j * np.pi * f * times / n) for f, height in lines.items())
noise = 0.02 * rng.standard_normal(2 * len(times)).view(complex)

tones = csrec.find_tones(times / n, signal + noise)

found = zip(tones.frequencies, tones.standard_errors, tones.amplitudes, strict=True)
for frequency, error, amplitude in found:
    print(f"line at {frequency:.3f} ± {error:.3f}: {abs(amplitude):.3f}")

csrec.plot.spectrum(tones)
plt.show()
