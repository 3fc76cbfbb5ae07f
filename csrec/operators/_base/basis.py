"""What the engines of orthonormal bases share."""

import abc

from csrec._runtime.memory import Workspace
from csrec._runtime.types import Array
from csrec.operators._base.engine import Engine


class Basis(Engine):
    """A real orthonormal basis, from coefficients to signal."""

    has_single = True

    @abc.abstractmethod
    def _transform(self, x: Array, out: Array, analysis: bool, work: Workspace) -> None:
        """Signals to coefficients for `analysis`, and otherwise back."""

    def _forward(self, x: Array, out: Array, work: Workspace) -> None:
        self._transform(x, out, False, work)

    def _backward(self, r: Array, out: Array, work: Workspace) -> None:
        self._transform(r, out, True, work)

    def isometry(self) -> float:
        return 1.0

    column_norms = row_energy = isometry
