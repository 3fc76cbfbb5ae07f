"""MRI-style imaging: a phantom from 20% of its k-space, sparse in wavelets."""

import numpy as np
import skimage

import csrec

image = skimage.data.shepp_logan_phantom()
mask = csrec.ensembles.variable_density_mask(image.shape, image.size // 5, centered=True, rng=0)
F = csrec.PartialFourier(image.shape, mask, centered=True, norm="ortho")
kspace = F @ image.ravel()

W = csrec.Wavelet(image.shape, "haar")
result = csrec.lasso(F @ W, kspace, lam=0.002, rtol=1e-2)

for name, estimate in ("zero filling", F.H @ kspace), ("lasso", W @ result.x):
    error = np.linalg.norm(estimate - image.ravel()) / np.linalg.norm(image)
    print(f"{name}: {-20 * np.log10(error):.1f} dB")
