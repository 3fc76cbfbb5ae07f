"""
Deblurring a few photons
========================

A microscope's picture of a cell, blurred and counted at about 30 photons in its brightest pixels.
csrec learns that the noise grows with the signal, and finds the camera's hot pixels.
"""

import matplotlib.pyplot as plt
import numpy as np
import skimage

import csrec

rng = np.random.default_rng(0)
scene = 30 * skimage.transform.resize(skimage.data.cell()[250:506, 290:546], (192, 192))
bell = np.exp(-0.5 * (np.arange(-5, 6) / 1.5) ** 2)
psf = np.outer(bell, bell) / bell.sum() ** 2

# Light from beyond the frame reaches its edges, so the scene is larger than the frame.
blur = csrec.Convolution(scene.shape, psf, mode="valid")
counts = rng.poisson(blur @ scene.ravel())
counts[rng.choice(counts.size, 20, replace=False)] = 255

result = csrec.recover_image(blur, counts)
print(result, "with", result.outliers.sum(), "hot pixels")

seen = np.s_[5:-5, 5:-5]
frame = counts.reshape(scene[seen].shape)
peer = skimage.restoration.richardson_lucy(np.pad(frame, 5, "edge") / 1.0, psf, 5, clip=False)
shown = {"Counts": frame, "Richardson-Lucy": peer[seen], "csrec": result.image[seen]}
csrec.plot.images(shown, scene[seen])
plt.show()
