"""
A dynamic MRI series
====================

Sixteen frames of a beating chamber while a contrast agent comes in, each from a sixth of its lines.
"""

import matplotlib.pyplot as plt
import numpy as np
import skimage

import csrec

rng = np.random.default_rng(0)
rows, columns = np.ogrid[-1:1:128j, -1:1:128j]
times = np.linspace(0, 1, 16)[:, None, None]
radii = 0.17 + 0.05 * np.cos(3 * np.pi * times)
chamber = np.clip(40 * (radii - np.hypot(rows + 0.1, columns)), 0, 1)
body = skimage.transform.resize(skimage.data.shepp_logan_phantom(), (128, 128))
frames = body * (1 - chamber) + (0.4 + 0.5 * times) * chamber

angles = np.linspace(0, 2 * np.pi, 4, endpoint=False)[:, None, None]
maps = np.exp((1.5 + 1j) * (rows * np.cos(angles) + columns * np.sin(angles)))
views = frames[:, None] * maps / np.linalg.norm(maps, axis=0)
axes = (-2, -1)
kspace = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(views, axes), norm="ortho"), axes)
kspace += 0.004 * rng.standard_normal((*kspace.shape, 2)) @ [1, 1j]
for frame in kspace:  # other lines in each frame
    frame *= csrec.ensembles.line_mask(body.shape, 21, center=6, centered=True, rng=rng)

result = csrec.mri.reconstruct(kspace.astype(np.complex64), layout="tcyx")
print(result)

blurred = np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(kspace, axes), norm="ortho"), axes)
csrec.plot.images({"Zero filling": np.linalg.norm(blurred, axis=1), "csrec": result}, frames)
plt.show()
