"""The one call: a capture in, a result out."""

import functools
from collections.abc import Callable
from typing import Any

from slct_jax._base.errors import InputError, check_choice
from slct_jax._base.memory import refusing_exhaustion
from slct_jax._base.options import make_options
from slct_jax._capture.capture import Capture, check_capture
from slct_jax._capture.options import Options, checked_options
from slct_jax._methods.linear import Plan, run_linear
from slct_jax._methods.refining import linear_start, refined
from slct_jax._methods.registry import METHODS
from slct_jax._results.result import Result
from slct_jax._solver.driver import checked_iterations
from slct_jax._solver.params import FIT_WEIGHTS, Params


@refusing_exhaustion()
def reconstruct(
    capture: Capture,
    method: str = "slct",
    *,
    iterations: int | None = None,
    refine: bool = False,
    progress: Callable[[int, int], None] | None = None,
    **settings: Any,
) -> Result:
    """Reconstructs the hidden surface, choosing whatever is not given.

    Args:
        capture: from `load`, `simulate` or `Capture`.
        method: "slct", "slct-paper", "lasso", "fbp", "lct", "fk", "dlct", "phasor", "spiral",
            "cnlos" or "sscr".
        iterations: of an iterative method.
        refine: whether to go on and fit the whole surface, and the rig, as `refine` does.
        progress: called now and then with the iterations done and their total; and then from 0
            again, with the refinement's rounds. Both repeat for each correction of the rig.
        **settings: any keyword of `prepare`, such as `depth`, `material` and `resolution`, and
            any parameter of the method, such as `lam`. An unknown one is an error.

    Raises:
        InputError: the capture or a setting cannot be used.

    Warns:
        InputWarning: the capture was repaired, holds only noise, or is poorly explained.

    Example:
        >>> capture, _ = slct_jax.simulate(scan=8)
        >>> result = slct_jax.reconstruct(capture)
        >>> print(f"{np.nanmedian(result.depth):.2f} m")
        0.50 m
    """
    plan = checked_settings(method, iterations, settings, refine)
    if not refine:
        return run_linear(check_capture(capture), plan, progress)[0]
    weights = make_options(Params, {k: settings[k] for k in FIT_WEIGHTS if k in settings})
    start = functools.partial(linear_start, plan=plan, progress=progress)
    again = functools.partial(start, plan=plan._replace(remedies=False))
    return refined(check_capture(capture), start, again, weights, progress)


def checked_settings(
    method: str, iterations: int | None, settings: dict[str, Any], refine: bool = False
) -> Plan:
    """The plan, if all its settings can be used."""
    chosen = METHODS[check_choice("method", method, METHODS)]
    if iterations is not None and not chosen.iterations:
        raise InputError(f"{method} is a direct method and takes no iterations; leave them out.")
    options = {name: value for name, value in settings.items() if name in Options._fields}
    values = {name: value for name, value in settings.items() if name not in options}
    if refine:  # The fit takes its weights after any method.
        make_options(Params, {name: values[name] for name in FIT_WEIGHTS if name in values})
        values = {
            k: v for k, v in values.items() if k in chosen.params._fields or k not in FIT_WEIGHTS
        }
    params = make_options(chosen.params, values, f"a parameter of {method}")
    checked_iterations(iterations, chosen.iterations)
    return Plan(method, checked_options(options), params, iterations)
