"""What a change of warp does to features, as a linear map."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import as_float, einsum
from .._checks import check_shape, warp_factor
from .._jit import jitted
from .._solve import log_determinant, masked_solve
from .allpass import Alpha, allpass_compose, allpass_matrix
from .dynamics import feature_columns
from .frontend import Frontend
from .mfcc import warp_mfcc


def _by_column(frontend: Frontend, alpha: Alpha) -> Float[Array, "columns columns"]:
    order = frontend.cepstra - 1
    if frontend.analysis in ("mfcc", "plp"):
        matrix = warp_mfcc(frontend, alpha)
    else:
        matrix = allpass_matrix(allpass_compose(-frontend.alpha, alpha), order, order)
    matrix = jnp.eye(frontend.statics, dtype=matrix.dtype).at[: order + 1, : order + 1].set(matrix)
    kind, cepstrum = np.divmod(feature_columns(frontend), frontend.statics)
    return jnp.where(np.equal.outer(kind, kind), matrix[np.ix_(cepstrum, cepstrum)], 0)


@jax.jit
def warp_matrix(frontend: Frontend, alpha: Alpha) -> Float[Array, "dim dim"]:
    """Return the matrix that roughly turns the front end's usual features into those at `alpha`.

    It is exact only for spectra so smooth that the features describe them whole.
    """
    frontend.require_audio("a warp")
    matrix = _by_column(frontend, alpha)
    if frontend.projection is None:
        return matrix
    projection = jnp.asarray(frontend.projection, matrix.dtype)
    moved = einsum("ic,cd,jd->ji", projection, matrix, projection)
    gram = einsum("ic,jc->ij", projection, projection)
    return masked_solve(gram, moved).T


@jitted(alpha=warp_factor)
def warp_log_jacobian(frontend: Frontend, alpha: Alpha) -> Float[Array, ""]:
    """What to add to each frame's log-likelihood so that warps compare as densities should."""
    check_shape("alpha", alpha)
    matrix = warp_matrix(frontend, as_float(alpha))
    return log_determinant(einsum("ki,kj->ij", matrix, matrix)) / 2
