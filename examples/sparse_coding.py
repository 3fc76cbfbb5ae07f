"""Batch sparse coding: every 8×8 patch of a photograph, in an overcomplete cosine dictionary."""

import time

import numpy as np
import pywt

import csrec

cosines = np.cos(np.pi * np.outer(np.arange(8) + 0.5, np.arange(16)) / 16)
dictionary = np.kron(cosines, cosines)
windows = np.lib.stride_tricks.sliding_window_view(pywt.data.camera() / 255, (8, 8))
patches = windows[::2, ::2].reshape(-1, 64).T

start = time.perf_counter()
result = csrec.omp(dictionary, patches, k=8)
seconds = time.perf_counter() - start

error = np.linalg.norm(patches - dictionary @ result.to_sparse()) / np.linalg.norm(patches)
print(f"{len(result):,} patches in {seconds:.2f} s, with a relative error of {error:.3f}")
