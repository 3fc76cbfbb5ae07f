"""Recover the Hubble deep field from a quarter of its Fourier samples, with 1% noise."""

import time

import matplotlib.pyplot as plt
import numpy as np
import skimage

import csrec

sky = skimage.color.rgb2gray(skimage.data.hubble_deep_field())[:256, 256:512]
image = np.maximum(sky - 0.15, 0)  # without its background, the sky is sparse
mask = csrec.ensembles.uniform_mask(image.shape, image.size // 4, rng=0)
y = np.fft.fft2(image)[mask]
y += 0.01 * np.abs(y).mean() * np.random.default_rng(1).standard_normal(2 * len(y)).view(complex)

start = time.perf_counter()
A = csrec.PartialFourier(image.shape, mask, real=True)
result = csrec.recover(A, y)
seconds = time.perf_counter() - start

panels = {
    "Truth": image,
    "Zero filling": (A.H @ y).reshape(image.shape) / image.size,
    "csrec.recover": result.x.reshape(image.shape),
}
figure, axes = plt.subplots(1, 3, figsize=(12, 4.3), layout="constrained")
for ax, (title, panel) in zip(axes, panels.items(), strict=True):
    if panel is not image:
        title += f": {20 * np.log10(np.linalg.norm(image) / np.linalg.norm(panel - image)):.1f} dB"
        print(title)
    ax.imshow(panel, cmap="gray", vmin=0, vmax=0.5)
    ax.set(title=title, xticks=[], yticks=[])
figure.savefig("demo.png", dpi=70)
print(f"{result} in {seconds:.2f} s; see demo.png")
