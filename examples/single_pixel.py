"""
A single-pixel camera
=====================

A photograph from a quarter of the scrambled Hadamard patterns.
"""

import matplotlib.pyplot as plt
import numpy as np
import skimage

import csrec

rng = np.random.default_rng(0)
scene = skimage.transform.resize(skimage.data.camera(), (128, 128))
# Your own patterns can be a matrix, with one flattened pattern in each row.
shown = csrec.ensembles.uniform_mask(scene.size, scene.size // 4, rng=rng)
signs = csrec.Diagonal(rng.choice([-1, 1], scene.size))
patterns = csrec.PartialHadamard(scene.size, shown) @ signs
readings = patterns @ scene.ravel() + 0.1 * rng.standard_normal(patterns.shape[0])

result = csrec.recover_image(patterns, readings, shape=scene.shape)
print(result)

correlated = (patterns.H @ readings).reshape(scene.shape) / len(readings)
csrec.plot.images({"Correlation": correlated, "csrec": result}, scene)
plt.show()
