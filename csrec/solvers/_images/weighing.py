"""How the linear step weighs the prior's image against the data: ADMM's rho, and its dual.

bench/tune_images.py compares each constant here with its neighbours.
"""

import math

from csrec.solvers._images.consistency import Risk
from csrec.solvers._images.job import Job

# rho is at least this times a usual eigenvalue of A^H A. If all the eigenvalues that matter are
# alike, as for samples of a transform, it stays there, and the threshold alone follows the noise.
_LEAST_RELATIVE_RHO = 0.2
# They are not alike if the coarse frequencies have over this many times the usual gain, as behind a
# blur. A fixed rho would then either lose the weak frequencies or let the noise through. So it
# would if the noise is strong.
_MIN_GAIN_SPREAD = 2.0
# rho is then this times the noise's variance, over the square of the threshold. The prior keeps its
# strength, while the threshold falls and the image gets finer.
_RHO_OVER_NOISE = 2.0
# It rises to at most this times the gain of the coarse frequencies. From there on a lower threshold
# weakens the prior.
_MOST_RELATIVE_RHO = 0.6
# With counts it rises this many times further, since the gains were evened out by whitening and the
# noise is often as strong as the signal.
_COUNTED_RHO_FACTOR = 10.0
# It moves by powers of this factor, since each change needs a new filter.
_RHO_STEP = 1.5
# Each step keeps this share of the dual variable, where plain ADMM keeps all, so that what was
# gathered at higher thresholds fades.
_DUAL_DECAY = 0.93
# Where the gains are not alike it keeps only this share. The dual gathers noise at the strong
# frequencies, which the prior would take for detail.
_SPREAD_DUAL_DECAY = 0.5


class Weighing:
    def __init__(self, job: Job, is_noisy: bool = False) -> None:
        usual, coarse = job.everything.usual_gain, job.everything.strong_gain
        self.least = self.most = _LEAST_RELATIVE_RHO * usual
        self.decay = _DUAL_DECAY
        # Coils raise the gain of the centre, but leave no band of weak frequencies.
        if is_noisy or (coarse > _MIN_GAIN_SPREAD * usual and job.everything.engine.coils == 1):
            self.most, self.decay = _MOST_RELATIVE_RHO * coarse, _SPREAD_DUAL_DECAY
        if job.spread is not None:
            self.most *= _COUNTED_RHO_FACTOR
        self._noise, self._parts = math.inf, 1 + (job.y.dtype.kind == "c")

    def note(self, risk: Risk) -> None:
        """The least held-out miss so far bounds the noise, and behind a blur is close to it."""
        self._noise = min(self._noise, risk.held**2 / self._parts)

    def rho_at(self, threshold: float) -> float:
        wanted = max(_RHO_OVER_NOISE * self._noise / threshold**2, self.least)
        if wanted >= self.most:
            return self.most
        return float(self.least * _RHO_STEP ** int(math.log(wanted / self.least, _RHO_STEP)))
