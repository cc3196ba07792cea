"""Traces the graph for one kind of device on any other, and counts the steps in a row in it."""

import contextlib
from unittest import mock

import jax
from jax.extend.core import jaxprs_in_params

from slct_jax._numerics import device

_FORM = jax.make_user_context()  # It keeps the two forms apart in JAX's caches.


@contextlib.contextmanager
def traced_for(platform):
    with _FORM(platform), mock.patch.object(device, "platform", lambda: platform):
        yield


def in_both_forms(function, *arguments):
    """Its outputs from the graph for an accelerator, and from that for a CPU."""
    outputs = []
    for platform in ("gpu", "cpu"):
        with traced_for(platform):
            outputs.append(jax.device_get(jax.jit(function)(*arguments)))
    return outputs


def steps_in_a_row(platform, function, *arguments):
    """The turns of loops and the branches. A loop that decides its own length counts once."""
    with traced_for(platform):
        return _steps(jax.make_jaxpr(function)(*arguments).jaxpr)


def _steps(jaxpr):
    total = 0
    for equation in jaxpr.eqns:
        name, params = equation.primitive.name, equation.params
        inner = max(map(_steps, jaxprs_in_params(params)), default=0)
        if name == "scan":
            turns = params["length"] // max(params["unroll"], 1)
            total += params["length"] * inner + (turns if turns > 1 else 0)
        elif name == "linear_map":
            raise NotImplementedError("Count the operator's own method; this one hides its loops.")
        else:
            # A branch on the platform is gone before the program runs.
            total += inner + (name in ("while", "cond") and not params.get("branches_platforms"))
    return total
