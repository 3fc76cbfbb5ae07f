"""Recover a photograph from a quarter of its Fourier samples, with 1% noise."""

import time

import numpy as np
import skimage

import csrec

image = skimage.data.camera() / 255
mask = csrec.ensembles.variable_density_mask(image.shape, image.size // 4, rng=0)
y = np.fft.fft2(image, norm="ortho")[mask]
noise = np.random.default_rng(1).standard_normal(2 * len(y)).view(complex)
y += 0.01 * np.linalg.norm(y) / np.linalg.norm(noise) * noise

start = time.perf_counter()
A = csrec.PartialFourier(image.shape, mask, norm="ortho")
result = csrec.recover_image(A, y)
seconds = time.perf_counter() - start

panels = {"Zero filling": (A.H @ y).reshape(image.shape), "csrec.recover_image": result}
axes = csrec.plot.images(panels, image)
axes[0, 0].figure.savefig("demo.png", dpi=100)
print(*(ax.get_title() for ax in axes[0, 1:]), sep="\n")
print(f"{result} in {seconds:.2f} s; see demo.png")
