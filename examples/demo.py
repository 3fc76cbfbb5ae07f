"""Recover the Hubble deep field from a quarter of its Fourier samples."""

import time

import matplotlib.pyplot as plt
import numpy as np
import skimage

import csrec

sky = skimage.color.rgb2gray(skimage.data.hubble_deep_field())[:512, :512]
image = np.maximum(sky - 0.15, 0)  # without its background, the sky is sparse
mask = np.random.default_rng(0).random(image.shape) < 0.25
y = np.fft.fft2(image)[mask]

start = time.perf_counter()
A = csrec.PartialFourier(image.shape, mask, real=True)
result = csrec.cosamp(A, y, k=18_000)
seconds = time.perf_counter() - start

panels = {
    "Truth": image,
    "Zero filling": (A.H @ y).reshape(image.shape) / image.size,
    "csrec": result.x.reshape(image.shape),
}
figure, axes = plt.subplots(1, 3, figsize=(12, 4.3), layout="constrained")
for ax, (title, panel) in zip(axes, panels.items(), strict=True):
    if panel is not image:
        title += f": {20 * np.log10(np.linalg.norm(image) / np.linalg.norm(panel - image)):.1f} dB"
        print(title)
    ax.imshow(panel, cmap="gray", vmin=0, vmax=0.5)
    ax.set(title=title, xticks=[], yticks=[])
figure.savefig("demo.png", dpi=80)
print(f"{result} in {seconds:.2f} s; see demo.png")
