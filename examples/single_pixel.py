"""A single-pixel camera: a photograph from 30% of the scrambled Hadamard patterns."""

import numpy as np
import pywt

import csrec

rng = np.random.default_rng(0)
scene = pywt.data.camera()[::4, ::4] / 255
# Random signs on the pixels keep the patterns from resembling wavelets.
patterns = csrec.PartialHadamard(
    scene.size, csrec.ensembles.uniform_mask(scene.size, 3 * scene.size // 10, rng=rng)
) @ csrec.Diagonal(rng.choice([-1, 1], scene.size))
noise = 0.1 * rng.standard_normal(patterns.shape[0])
readings = patterns @ scene.ravel() + noise

W = csrec.Wavelet(scene.shape, "sym4")
result = csrec.basis_pursuit(patterns @ W, readings, np.linalg.norm(noise), rtol=1e-2)

print(result)
print(f"PSNR: {-10 * np.log10(np.mean((W @ result.x - scene.ravel()) ** 2)):.1f} dB")
