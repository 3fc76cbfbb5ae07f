"""
A stream
========

What changed most between two days of network traffic, from two small sketches.
"""

import ipaddress

import matplotlib.pyplot as plt
import numpy as np

import csrec

rng = np.random.default_rng(0)
hosts = rng.choice(2**32, 200_000, replace=False)
popularity = 1 / np.arange(1, len(hosts) + 1)


def one_day() -> csrec.HHSSketch:
    sketch = csrec.HHSSketch(n=2**32, k=100)
    senders = rng.choice(hosts, 1_000_000, p=popularity / popularity.sum())
    sketch.update(senders, rng.integers(40, 1500, len(senders)))
    return sketch


yesterday, today = one_day(), one_day()
today.update(int(ipaddress.ip_address("192.0.2.7")), 25_000_000)  # a flood begins
yesterday.update(int(ipaddress.ip_address("198.51.100.23")), 9_000_000)  # a backup has stopped

change = (today - yesterday).recover()
print(f"Each day is {today.nbytes / 2**20:.1f} MiB.")

largest = np.argsort(np.abs(change.values))[-6:]
senders = [str(ipaddress.ip_address(int(key))) for key in change.support[largest]]
_, ax = plt.subplots(figsize=(7, 3), layout="constrained")
ax.barh(senders, change.values[largest] / 1e6)
ax.set_xlabel("change in megabytes")
plt.show()
