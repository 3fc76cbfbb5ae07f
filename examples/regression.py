"""
Regression
==========

Four of 500 features matter, and there are 80 samples. ``recover`` names them, and the lasso's path
shows them enter before the others.
"""

import matplotlib.pyplot as plt
import numpy as np

import csrec

rng = np.random.default_rng(0)
X = rng.standard_normal((80, 500))
y = X[:, [7, 42, 300, 411]] @ [3, -2, 1.5, 1] + 0.5 * rng.standard_normal(80)

result = csrec.recover(X, y)
print("features", result.support, "with coefficients", result.values.round(2))

path = csrec.lasso_path(X, y)
_, ax = plt.subplots(figsize=(7, 4), layout="constrained")
ax.semilogx(path.lams, path.x[path[-1].support].T, color="0.8", linewidth=0.8)
ax.semilogx(path.lams, path.x[result.support].T, label=[f"feature {j}" for j in result.support])
ax.set(xlabel="lam", ylabel="coefficient")
ax.invert_xaxis()
ax.legend()
plt.show()
