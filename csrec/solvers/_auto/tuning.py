"""The four thresholds of `recover` that `python bench/tune_recover.py` tunes.

It chooses them on problems that no benchmark reports, and shows what each is worth. The other
thresholds of `recover` stand beside the code that uses them, and that script does not vary them.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    # An atom is weak if it explains under this many times the energy that chance could give it.
    # Weak atoms count against accepting a few atoms plus noise without holding anything out.
    clearance: float = 3.0
    # The held-out score of ridge regression is multiplied by this before it is compared.
    ridge_handicap: float = 0.93
    # Under uneven sampling the measured rows hold much of the signal, and held-out rows cannot
    # reward fitting them. Of the lams within this ratio of the best score, the least is then taken.
    closer_fit: float = 1.5
    # An answer whose errors are within this ratio of the winner's might be the right one, so the
    # distance between the two counts towards the error estimate.
    rival: float = 3.0


TUNING = Tuning()
