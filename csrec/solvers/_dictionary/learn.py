"""Learning a dictionary in rounds, each on some of the signals."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from csrec._core.linalg import row_norms
from csrec._runtime import checks, memory
from csrec._runtime.pickling import Record
from csrec._runtime.progress import bar, trying
from csrec._runtime.threads import count_workers, limit_blas
from csrec._runtime.types import Array, Seed, real_view
from csrec.operators._base.scaling import peak, times_power_of_two
from csrec.solvers._dictionary.learners import Constraints, KSvd, Learner, Online

# A round draws this many signals for each atom, so that each atom is fitted to many of them while
# the cost does not grow with Y.
_ROUND_SIGNALS_PER_ATOM = 32
# A round draws at least this many, so that a small dictionary's updates are not noisy. The scale of
# Y is taken from a draw of this size too.
_MIN_ROUND_SIGNALS = 4096
# The objective is measured on one fixed sample, whose size is this share of a round's. It is coded
# after every round, so it adds about that share to the cost.
_MONITORED_SHARE = 0.125
# Learning ends once this many rounds in a row have gained less than `rtol` each, on average. One
# round would not do, since each draws other signals and may have replaced atoms.
_CONVERGENCE_ROUNDS = 4
# With `nonneg`, the atoms are kept nonnegative too if the signals' negative entries have at most
# this share of their energy. That allows for noise, and signed data have about a half.
_MAX_NEGATIVE_ENERGY_SHARE = 0.1


@dataclass(frozen=True, eq=False, repr=False)
class Dictionary(Record):
    """What `learn_dictionary` found.

    Attributes
    ----------
    atoms : ndarray, shape (m, n_atoms)
        Columns of unit length: the A for `omp` or `lasso`.
    objectives : ndarray
        After each round, the least mean objective so far, on one fixed sample of the signals that
        are not zero. It is ``½‖y − Ax‖₂²``, plus ``lam * ‖x‖₁`` if there is a lam. The last is that
        of `atoms`.

    Examples
    --------
    >>> import numpy as np, csrec
    >>> csrec.learn_dictionary(np.eye(3), 3, k=1, rng=0)
    Dictionary(3 atoms of length 3, objective=0)
    """

    atoms: Array
    objectives: Array

    def __repr__(self) -> str:
        m, n = self.atoms.shape
        return f"Dictionary({n} atoms of length {m}, objective={self.objectives[-1]:.4g})"


class _Signals:
    """Draws rows from the caller's columns, divided by 2 ** exponent. It reads no others."""

    def __init__(self, Y: ArrayLike, rng: np.random.Generator) -> None:
        self.Y, self.rng, self.exponent = checks.as_array("Y", Y), rng, 0
        if self.Y.ndim != 2 or self.Y.size == 0:
            raise ValueError(f"Y must have a signal in each column, got shape {self.Y.shape}")
        checks.check_finite("Y", self.Y)
        self.dtype = checks.working_dtype("Y", self.Y.dtype)
        self.exponent = int(np.frexp(peak(self.draw(_MIN_ROUND_SIGNALS)).max())[1])

    def _some(self, most: int) -> Array:
        count = self.Y.shape[1]
        chosen = np.sort(self.rng.choice(count, min(most, count), replace=False))
        return np.asarray(self.Y.T[chosen].astype(self.dtype, copy=False))

    def draw(self, most: int) -> Array:
        """Signals that are all zero teach nothing, so others are drawn in their place."""
        parts, found = [], 0
        for _ in range(-(-self.Y.shape[1] // most)):
            drawn = self._some(most)
            parts.append(drawn[drawn.any(axis=1)])
            if (found := found + len(parts[-1])) >= most / 2:
                break
        drawn = self.rng.permutation(np.concatenate(parts)[:most] if found else drawn)
        return np.ascontiguousarray(times_power_of_two(drawn, -self.exponent))


def _first_atoms(y: Array, count: int, positive: bool, rng: np.random.Generator) -> Array:
    """Signals, and noise if there are too few."""
    y = np.maximum(y, 0) if positive else y
    atoms = rng.standard_normal((count, real_view(y).shape[1])).astype(y.real.dtype).view(y.dtype)
    atoms = np.abs(atoms) if positive else atoms
    usable = y[(sizes := row_norms.norms(y)) > 1e-6 * sizes.max()][:count]
    atoms[: len(usable)] = usable
    return np.asarray(atoms / row_norms.norms(atoms)[:, None], y.dtype)


def learn_dictionary(
    Y: ArrayLike,
    n_atoms: int,
    *,
    k: int | None = None,
    lam: float | None = None,
    rng: Seed = None,
    rtol: float | None = None,
    max_iter: int | None = None,
    nonneg: bool = False,
    workers: int | None = None,
    progress: bool = False,
) -> Dictionary:
    """Learn atoms in which the signals are sparse.

    With `lam` the codes come from `lasso`, and the atoms follow them online. With `k` they come
    from `omp`, and the atoms from K-SVD. Atoms that are hardly used, or that repeat others, are
    replaced. The problem is not convex, so another `rng` gives other atoms.

    Parameters
    ----------
    Y : array_like, shape (m, N)
        One signal a column, real or complex. Each round reads only some, so Y may be a memory map
        of any size.
    n_atoms : int
        The number of atoms.
    k : int, optional
        The most atoms in a signal. Give exactly one of `k` and `lam`.
    lam : float, optional
        The weight of ``‖x‖₁``, as in `lasso`.
    rng : int or numpy.random.Generator, optional
        Draws the first atoms, and the signals of each round.
    rtol : float, optional
        Stop once a round lowers the objective by less than this share, on average over four. The
        default is 5e-4.
    max_iter : int, optional
        The most rounds, 100 by default. A round has 32 signals for each atom, and at least 4,096,
        or all of them. Atoms are useful at any stage, so there is no warning.
    nonneg : bool
        Keep the codes at or above zero. If Y is too, but for noise, so are the atoms.
    workers : int, optional
        The cores to use. None means every available core.
    progress : bool
        Show a progress bar.

    Returns
    -------
    Dictionary

    References
    ----------
    Mairal, Bach, Ponce and Sapiro, "Online learning for matrix factorization and sparse coding",
    2010. Aharon, Elad and Bruckstein, "K-SVD", 2006.

    Examples
    --------
    >>> import numpy as np, csrec
    >>> rng = np.random.default_rng(0)
    >>> hidden = csrec.ensembles.spherical(20, 30, rng=rng)
    >>> Y = hidden[:, rng.integers(30, size=500)] + hidden[:, rng.integers(30, size=500)] / 2
    >>> atoms = csrec.learn_dictionary(Y, 30, k=2, rng=0).atoms
    >>> print(np.median(abs(atoms.T @ hidden).max(axis=0)) > 0.99)
    True
    """
    if (k is None) == (lam is None):
        raise TypeError(f"exactly one of k and lam must be given, got k={k!r} and lam={lam!r}")
    n_atoms, nonneg = checks.integer("n_atoms", n_atoms, 1), checks.flag("nonneg", nonneg)
    rtol = 5e-4 if rtol is None else checks.number("rtol", rtol)
    rounds = 100 if max_iter is None else checks.integer("max_iter", max_iter, 1)
    workers, signals = count_workers(workers), _Signals(Y, np.random.default_rng(rng))
    if nonneg and signals.dtype.kind == "c":
        raise TypeError("nonneg needs a real Y, got complex values")
    m, size = len(signals.Y), max(_ROUND_SIGNALS_PER_ATOM * n_atoms, _MIN_ROUND_SIGNALS)
    entries = 3 * n_atoms**2 + 4 * m * (n_atoms + min(size, signals.Y.shape[1]))
    memory.require(entries * signals.dtype.itemsize, f"a dictionary of {n_atoms:,} atoms")

    watched = signals.draw(int(_MONITORED_SHARE * size))
    negative = float(np.sum(np.minimum(watched.real, 0) ** 2))
    positive = Constraints(
        nonneg, nonneg and negative <= _MAX_NEGATIVE_ENERGY_SHARE * np.sum(watched.real**2)
    )
    atoms = _first_atoms(signals.draw(2 * n_atoms), n_atoms, positive.atoms, signals.rng)
    learner: Learner
    if k is None:
        with np.errstate(over="ignore"):
            level = np.ldexp(checks.number("lam", lam, positive=True), -signals.exponent)
        learner = Online(atoms, positive, workers, float(min(level, 1e30)))
    else:
        why = f" (signals have {m} entries, and there are {n_atoms} atoms)"
        learner = KSvd(atoms, positive, workers, checks.integer("k", k, 1, min(m, n_atoms), why))

    objectives = list[float]()
    with trying(), limit_blas(1), bar(progress, rounds, "round") as advance:
        for _ in range(rounds):
            experience = learner.improve(signals.draw(size))
            objective = learner.objective(watched)
            if not objectives or objective < objectives[-1]:
                atoms = learner.atoms.copy()
            objectives.append(min([objective, *objectives[-1:]]))
            advance(1)
            if (
                len(objectives) > _CONVERGENCE_ROUNDS
                and objectives[-1]
                >= (1 - _CONVERGENCE_ROUNDS * rtol) * objectives[-1 - _CONVERGENCE_ROUNDS]
            ):
                break
            learner.replace_spare_atoms(experience)
    with np.errstate(over="ignore", under="ignore"):
        return Dictionary(atoms.T, np.ldexp(objectives, 2 * signals.exponent))
