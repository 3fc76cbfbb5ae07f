"""Draw docs/phase.png: the solvers in the setting of Figure 1 of the OMPR paper."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import csrec

figure, axes = plt.subplots(2, 3, figsize=(11, 6.5), sharex=True, sharey=True, layout="constrained")
solvers = csrec.omp, csrec.ompr, csrec.htp, csrec.cosamp, csrec.subspace_pursuit, csrec.vamp
grid = {"deltas": np.arange(1, 10) / 10, "rhos": np.arange(1, 13) / 20}
for ax, solver in zip(axes.flat, solvers, strict=True):
    rates = csrec.diagnostics.phase_transition(
        solver, 400, **grid, trials=10, values="signs", rng=0, progress=True
    )
    csrec.plot.phase_diagram(rates, ax=ax).set_title(solver.__name__)
    ax.label_outer()
figure.colorbar(axes[0, 0].collections[0], ax=axes, label="success rate")
figure.savefig(Path(__file__).parent.parent / "docs" / "phase.png", dpi=80)
