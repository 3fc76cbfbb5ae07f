"""
Tomography from a few views
===========================

A slice from 20 parallel-beam views, through scikit-image's projector. Two of the detector's pixels
are weak, which filtered backprojection turns into rings.
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse
import skimage
from skimage.transform import iradon, radon

import csrec

side, angles = 64, np.linspace(0, 180, 20, endpoint=False)
inside = np.hypot(*np.indices((side, side)) - side // 2) < side // 2 - 1
phantom = skimage.transform.resize(skimage.data.shepp_logan_phantom(), (side, side)) * inside


def project(image: np.ndarray) -> np.ndarray:
    return np.ravel(radon(image.reshape(side, side) * inside, angles, preserve_range=True).T)


# scikit-image has no exact adjoint of its projector, so that is written out, a pixel at a time. The
# matrices and operators of ASTRA or PyLops can be passed as they are.
pixels = scipy.sparse.eye_array(side**2, format="csr")
projector = scipy.sparse.vstack(
    [scipy.sparse.csr_array(project(p.toarray())[None]) for p in pixels]
).T
gains = np.ones(side)
gains[[22, 45]] = 0.6
sinogram = project(phantom).reshape(len(angles), side) * gains
sinogram += 0.05 * np.random.default_rng(0).standard_normal(sinogram.shape)

# Nothing is negative, and nothing lies outside the disc that every view sees.
bounds = 0, np.where(inside, np.inf, 0)
result = csrec.recover_image(projector, sinogram.ravel(), shape=phantom.shape, bounds=bounds)
print(result)
suspects = result.outliers.reshape(sinogram.shape).mean(axis=0) > 0.5
print("Weak detector pixels:", np.flatnonzero(suspects))

csrec.plot.images({"Filtered backprojection": iradon(sinogram.T, angles), "csrec": result}, phantom)
plt.show()
