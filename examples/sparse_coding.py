"""
Sparse coding
=============

Learn 144 atoms from the 8×8 patches of a photograph, and write each patch with four of them.
"""

import matplotlib.pyplot as plt
import numpy as np
import skimage

import csrec

image = skimage.data.camera() / 255
patches = np.lib.stride_tricks.sliding_window_view(image, (8, 8))[::2, ::2].reshape(-1, 64).T
patches = patches - patches.mean(axis=0)

atoms = csrec.learn_dictionary(patches, 144, k=4, rng=0).atoms
codes = csrec.omp(atoms, patches, 4).to_sparse()

error = np.linalg.norm(patches - atoms @ codes) / np.linalg.norm(patches)
print(f"{codes.shape[1]:,} patches, with a relative error of {error:.2f}")

tiles = np.pad(
    atoms.T.reshape(12, 12, 8, 8), [(0, 0), (0, 0), (1, 0), (1, 0)], constant_values=np.nan
)
_, ax = plt.subplots(figsize=(5, 5), layout="constrained")
ax.imshow(tiles.swapaxes(1, 2).reshape(108, 108), cmap="gray", vmin=-0.3, vmax=0.3)
ax.set_axis_off()
plt.show()
