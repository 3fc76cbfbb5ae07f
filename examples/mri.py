"""
MRI
===

Eight coils, and a quarter of the lines of k-space. One call finds the coil maps and the image.
"""

import matplotlib.pyplot as plt
import numpy as np
import skimage

import csrec

# A simulated scan. Yours needs coils first, the centre in the middle, and zeros where unsampled.
rng = np.random.default_rng(0)
image = skimage.transform.resize(skimage.data.shepp_logan_phantom(), (256, 256))
rows, columns = np.ogrid[-1:1:256j, -1:1:256j]
angles = np.linspace(0, 2 * np.pi, 8, endpoint=False)[:, None, None]
maps = np.exp((1.5 + 1j) * (rows * np.cos(angles) + columns * np.sin(angles)))
views = image * maps / np.linalg.norm(maps, axis=0)
axes = (-2, -1)
kspace = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(views, axes), norm="ortho"), axes)
kspace += 0.002 * rng.standard_normal((*kspace.shape, 2)) @ [1, 1j]
kspace *= csrec.ensembles.line_mask(image.shape, 64, center=20, centered=True, rng=rng)

result = csrec.mri.reconstruct(kspace)
print(result)

blurred = np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(kspace, axes), norm="ortho"), axes)
panels = {"Zero filling": np.linalg.norm(blurred, axis=0), "csrec": np.abs(result.image)}
csrec.plot.images(panels, image)
plt.show()
