"""Linear operators on arrays: any matrix, and integral equations of the first kind."""

from collections.abc import Callable

from pdeland.errors import InputError
from pdeland.operators.base import Accuracy, ArrayOperator, Tangent
from pdeland.spaces.arrays import ArraySpace, real_array
from pdeland.spaces.base import Array
from pdeland.spaces.nodes import NodeSpace

import numpy as np
import numpy.typing as npt
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator


class MatrixOperator(ArrayOperator):
    """F(x) = A x. Vectors are whole on every rank.

    Args:
        matrix: A NumPy or sparse matrix, which is copied, or a `LinearOperator` with `rmatvec`.
        domain_weights: wᵢ > 0 in the unknown's inner product Σ wᵢ aᵢ bᵢ; by default 1.
        codomain_weights: The same for the data; 0 ignores an entry.
    """

    domain: ArraySpace
    codomain: ArraySpace
    is_linear = True

    def __init__(
        self,
        matrix: npt.ArrayLike | sp.sparray | sp.spmatrix | LinearOperator,
        *,
        domain_weights: npt.ArrayLike | None = None,
        codomain_weights: npt.ArrayLike | None = None,
    ) -> None:
        if not isinstance(matrix, LinearOperator):
            entries = (
                sp.csr_array(matrix) if sp.issparse(matrix) else real_array(matrix, "The matrix")
            )
            if (
                entries.ndim != 2
                or not np.isfinite(entries.data if sp.issparse(entries) else entries).all()
            ):
                raise InputError("The matrix must have two dimensions and finite entries.")
            matrix = entries.copy()
        self._matrix = aslinearoperator(matrix)
        if np.issubdtype(self._matrix.dtype, np.complexfloating):
            raise InputError("The matrix must be real. Stack its real and imaginary parts.")
        self.domain = ArraySpace(self._matrix.shape[1], domain_weights)
        self.codomain = ArraySpace(self._matrix.shape[0], codomain_weights)
        if not self.domain.counted.all():
            raise InputError("domain_weights must be above zero.")

    def _adjoint(self, w: Array) -> Array:
        try:
            return self._matrix.rmatvec(self.codomain.weights * w) / self.domain.weights
        except NotImplementedError:
            raise InputError("The LinearOperator needs rmatvec, to apply its transpose.") from None

    def _apply(self, x: Array) -> Array:
        # A LinearOperator may write into its argument, and reuse its result.
        return np.array(self._matrix.matvec(x.copy()), dtype=float)

    def tangent(self, x: Array, accuracy: Accuracy | None = None) -> Tangent:
        return Tangent(self._apply(x), self._apply, self._adjoint)


def _trapezoid_weights(nodes: Array, name: str) -> Array:
    if nodes.ndim != 1 or len(nodes) < 2 or not (np.diff(nodes) > 0).all():
        raise InputError(
            f"{name} must be an increasing list of numbers, or come with their weights."
        )
    return np.convolve(np.diff(nodes), [0.5, 0.5])


def _compressed(kernel: Array) -> Array | LinearOperator:
    """Return the matrix as a product of thin ones if that is exact to rounding, as it is for
    smooth kernels, and otherwise the matrix itself."""
    generator, rank = np.random.default_rng(0), 8
    while 8 * rank <= min(kernel.shape):
        samples = kernel @ generator.standard_normal((kernel.shape[1], rank + 8))
        basis, checks = np.linalg.qr(samples[:, :rank])[0], samples[:, rank:]
        if np.linalg.norm(checks - basis @ (basis.T @ checks)) <= 1e-14 * np.linalg.norm(checks):
            return aslinearoperator(basis) @ aslinearoperator(basis.T @ kernel)
        rank *= 4
    return kernel


class IntegralOperator(MatrixOperator):
    """(F x)(s) = ∫ kernel(s, t) x(t) dt, by quadrature, from L² to L².

    Args:
        kernel: A NumPy function of s and t, which broadcast against each other. Nodes in several
            dimensions have their coordinates along the last axis.
        nodes: The t at which the unknown is sought.
        points: The s at which the data is given; by default the nodes.
        weights: The nodes' quadrature weights; by default the trapezoidal rule's.
        point_weights: The same for the points.
    """

    def __init__(
        self,
        kernel: Callable[[Array, Array], npt.ArrayLike],
        nodes: npt.ArrayLike,
        points: npt.ArrayLike | None = None,
        *,
        weights: npt.ArrayLike | None = None,
        point_weights: npt.ArrayLike | None = None,
    ) -> None:
        t = real_array(nodes, "nodes")
        s = t if points is None else real_array(points, "points")
        masses = ArraySpace(
            len(t), _trapezoid_weights(t, "nodes") if weights is None else weights
        ).weights
        is_quadrature = point_weights is None
        if point_weights is None:
            point_weights = masses if points is None else _trapezoid_weights(s, "points")
        with np.errstate(all="ignore"):
            values = real_array(kernel(s[:, None].copy(), t[None, :].copy()), "The kernel's result")
        if not np.isfinite(values).all():
            raise InputError(
                "The kernel is NaN or infinite at some nodes. Keep off its singularities."
            )
        matrix = _compressed(np.broadcast_to(values, (len(s), len(t))) * masses)
        super().__init__(matrix, domain_weights=masses, codomain_weights=point_weights)
        self.domain = NodeSpace(t, masses)
        if is_quadrature:
            self.codomain = NodeSpace(s, point_weights)
