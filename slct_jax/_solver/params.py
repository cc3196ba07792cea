"""Parameter sets. Each field carries its own help text and range, for the flags and the checks."""

import typing
from collections.abc import Mapping
from typing import Annotated, Any, NamedTuple

import jax
import numpy as np

from slct_jax._errors import InputError, check_choice, check_number
from slct_jax._solver.proximal import Real


class About(NamedTuple):
    """A parameter's meaning. A number is at least 0, or above it if `positive`."""

    help: str
    positive: bool = False
    choices: tuple[str, ...] = ()


_Rho = Annotated[Real, About("weight of the measured histograms against the predicted ones")]
_R1 = Annotated[Real, About("ADMM penalty on the depth map's gradient")]
_R2 = Annotated[Real, About("ADMM penalty on the depth map's Hessian")]
_R3 = Annotated[Real, About("ADMM penalty on the albedo map's gradient")]
_P = Annotated[Real, About("power of u in the projection's weights")]
Sparsity = Annotated[Real, About("L1 weight, as a fraction of the one that empties the volume")]
NoiseWeight = Annotated[
    Real, About("scales what the measured noise adds to the weights; 0 for nothing")
]


class Params(NamedTuple):
    """The default method's parameters. All are traced leaves and none has a unit.

    The measured noise adds to `sparsity` and `lam`, and smooths the albedo map. A result's
    settings give `sparsity_used`, `lam_used` and so on; docs/method.md has the rules.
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


def describe(kind: type) -> dict[str, About]:
    """Each field of a parameter set, with its meaning."""
    hints = typing.get_type_hints(kind, include_extras=True)
    return {name: hint.__metadata__[0] for name, hint in hints.items()}


def make_params(kind: Any, values: Mapping[str, Any]) -> Any:
    """A checked parameter set, with defaults for what `values` leaves out."""
    for name in values:
        if name not in kind._fields:
            known = ", ".join(kind._fields) or "none"
            raise InputError(f"{name} is not a parameter of this method, which takes: {known}.")
    return check_params(kind(**values))


def check_params(params: Any) -> Any:
    """Returns `params` if each value is in range. Traced values cannot be seen, and pass."""
    for (name, about), value in zip(describe(type(params)).items(), params, strict=True):
        if about.choices:
            check_choice(name, value, about.choices)
        elif value is None and params._field_defaults[name] is None:
            continue
        elif np.ndim(value):
            raise InputError(
                f"{name} has shape {np.shape(value)}; give one number, or use vmap or sweep."
            )
        elif not isinstance(value, jax.core.Tracer):
            check_number(name, np.asarray(value).item(), strict=about.positive)
    return params
