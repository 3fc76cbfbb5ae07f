"""The thresholds by which `recover` decides.

`python bench/tune_recover.py` chooses them, on problems that no benchmark reports, and shows what
each is worth.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    # A few atoms plus noise are accepted without holding anything out if that is more likely than
    # a dense x by this many nats, and the weakest atom has this many times the energy that chance
    # could give it.
    evidence: float = 3.0
    clearance: float = 2.0
    # There may be at most this many such atoms for each measurement.
    fullest: float = 0.35
    # Held-out scores are multiplied by these before they are compared.
    greedy_handicap: float = 0.95
    banded_handicap: float = 0.93
    ridge_handicap: float = 1.0
    # Under uneven sampling the measured rows hold much of the signal, and held-out rows cannot
    # reward fitting them. Of the lams within this ratio of the best score, the least is then taken.
    closer_fit: float = 1.2
    # An answer whose score is within this ratio of the winner's might be the right one, so the
    # distance between the two counts towards the error estimate.
    rival: float = 2.0
    # From this estimate of the relative error, the caller is warned.
    warn_from: float = 0.7


TUNING = Tuning()
