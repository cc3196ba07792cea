"""Parameter sets. Each field carries its own help text and range, for the flags and the checks."""

from typing import Annotated, Any, NamedTuple, TypeAlias

import jax
import numpy as np

from slct_jax._base.options import About, describe
from slct_jax._numerics.arrays import Real
from slct_jax._numerics.pytrees import pytree

_Rho = Annotated[Real, About("weight of the measured histograms against the predicted ones")]
_R1 = Annotated[Real, About("ADMM penalty on the depth map's gradient")]
_R2 = Annotated[Real, About("ADMM penalty on the depth map's Hessian")]
_R3 = Annotated[Real, About("ADMM penalty on the albedo map's gradient")]
_P = Annotated[Real, About("power of u in the projection's weights")]
Sparsity = Annotated[Real, About("L1 weight, as a fraction of the one that empties the volume")]
NoiseWeight = Annotated[Real, About("scales what the noise adds to the weights; 0 for nothing")]


@pytree
class Params(NamedTuple):
    """The default method's parameters. All are traced leaves and none has a unit.

    The measured noise adds to `sparsity` and `lam`, and smooths the albedo map. A result's
    settings give `sparsity_used`, `lam_used` and so on; docs/method.md has the rules. The last
    three and `curvature` scale the priors of the surface fit. It sets those from the photons, and
    multiplies each by the value here over its default.
    """

    rho: _Rho = 25.0
    lam: Annotated[Real, About("pull of the volume towards the surface, over |SA|^2")] = 0.07
    eta: Annotated[Real, About("TV weight on the albedo map, over its brightest value")] = 0.025
    r1: _R1 = 0.1
    r2: _R2 = 2.0
    r3: _R3 = 2.0
    p: _P = 1.0
    sparsity: Sparsity = 0.022
    curvature: Annotated[Real, About("weight of the depth map's shape operator")] = 0.35
    noise_weight: NoiseWeight = 1.0
    faintest: Annotated[
        Real, About("share of the brightest albedo that is surface; 0 finds it")
    ] = 0.0
    perimeter_weight: Annotated[Real, About("refinement: price of a crease or a rim")] = 6.0
    area_weight: Annotated[Real, About("refinement: price of a plate's area")] = 1.2
    albedo_tv_weight: Annotated[Real, About("refinement: price of a step in albedo")] = 40.0


@pytree
class PaperParams(NamedTuple):
    """The parameters of `slct-paper`, with the paper's values for the statue at 16 x 16."""

    sigma: Annotated[Real, About("L1 weight, as a multiple of the sum of the data")] = 8e-6
    lam: Annotated[Real, About("pull of the volume towards the surface")] = 0.05
    rho: _Rho = 25.0
    eta: Annotated[Real, About("TV weight on the albedo map")] = 1e-5
    r1: _R1 = 0.1
    r2: _R2 = 2.0
    r3: _R3 = 20.0
    p: _P = 4.0


# Those of `Params` that the surface fit reads. It alone reads the last three.
FIT_WEIGHTS = ("curvature", "perimeter_weight", "area_weight", "albedo_tv_weight")
AnyParams: TypeAlias = Params | PaperParams | None


def check_params(params: Any) -> Any:
    """Returns `params` if each value is in range. A traced number cannot be seen, and passes."""
    for option, value in zip(describe(type(params)).values(), params, strict=True):
        traced = isinstance(value, jax.core.Tracer)
        option.checked(np.ones(value.shape) if traced else value)
    return params
