"""
NMR
===

A 2-D spectrum with States quadrature, from a quarter of its increments.

Give the folder of a Bruker experiment to read it with nmrglue. Otherwise one is simulated.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import csrec


def read(folder: str) -> tuple[np.ndarray, np.ndarray]:
    """A cosine row and a sine row for each increment of the schedule, and the schedule."""
    import nmrglue as ng

    parameters, rows = ng.bruker.read(folder, read_pulseprogram=False)
    rows = ng.bruker.remove_digital_filter(parameters, rows.reshape(-1, rows.shape[-1]))
    schedule = np.ravel(ng.bruker.read_nuslist(folder))
    return rows[: 2 * len(schedule)], schedule


def simulate() -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    schedule = np.flatnonzero(csrec.ensembles.poisson_gap_mask(128, 32, rng=rng))
    f1, f2 = rng.uniform(-0.4, 0.4, (2, 40))
    indirect = np.exp(np.outer(schedule, 2j * np.pi * f1 - 0.015)) * rng.uniform(0.2, 1, 40)
    direct = np.exp(np.outer(2j * np.pi * f2 - 0.015, np.arange(256)))
    rows = np.stack([indirect.real @ direct, indirect.imag @ direct], axis=1).reshape(-1, 256)
    return rows + 0.1 * rng.standard_normal((*rows.shape, 2)) @ [1, 1j], schedule


rows, schedule = read(sys.argv[1]) if len(sys.argv) > 1 else simulate()
mask = np.zeros((schedule.max() + 1, 1), bool)
mask[schedule] = True
cosine, sine = np.zeros((2, len(mask), rows.shape[1]), complex)
cosine[schedule], sine[schedule] = rows[0::2], rows[1::2]

# In these two combinations each peak is one line.
echo, antiecho = (csrec.recover_spectrum(cosine + sign * 1j * sine, mask) for sign in (1, -1))
filled = (echo.signal + antiecho.signal) / 2, (echo.signal - antiecho.signal) / 2j
print(f"{len(schedule)} of {len(mask)} increments; estimated error {echo.error_estimate:.0%}")


def transform(fid: np.ndarray) -> np.ndarray:
    """Along the last axis: a window, zero filling, and the absorption part. Phase it here."""
    window = np.cos(np.linspace(0, np.pi / 2, fid.shape[-1])) ** 2
    window[0] /= 2
    return np.fft.fftshift(np.fft.fft(fid * window, 2 * fid.shape[-1]), -1).real


_, axes = plt.subplots(1, 2, figsize=(10, 4.5), sharey=True, layout="constrained")
for ax, title, (c, s) in zip(
    axes, ["Zero-filled", "Recovered"], [(cosine, sine), filled], strict=True
):
    spectrum = transform((transform(c) + 1j * transform(s)).T).T
    levels = spectrum.max() * np.geomspace(0.06, 1, 8)
    ax.contour(spectrum, levels, extent=(-0.5, 0.5, -0.5, 0.5), colors="C0", linewidths=0.6)
    ax.set(title=title, xlabel="direct frequency")
axes[0].set_ylabel("indirect frequency")
plt.show()
