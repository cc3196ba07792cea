"""The public way from a capture to a problem."""

from typing import Any

from slct_jax._capture import Capture, check_capture
from slct_jax._errors import check_choice
from slct_jax._options import takes_options
from slct_jax._prepare.cone import cone_problem
from slct_jax._prepare.diagnosis import diagnosed
from slct_jax._prepare.direct import direct_problem
from slct_jax._prepare.options import Options, checked_options
from slct_jax._prepare.plan import make_plan
from slct_jax._prepare.regrid import to_confocal
from slct_jax._solver.problem import Problem
from slct_jax._solver.solve import FORMS


@takes_options(Options)
def prepare(capture: Capture, method: str = "slct", **options: Any) -> Problem:
    """Gates a capture, finds its objects and builds the operator.

    Args:
        capture: from `load`, `simulate` or `Capture`.
        method: "slct", or "slct-paper" for Algorithm 1 as printed.
        **options: the keywords below. Whatever is None is measured.

    Raises:
        InputError: the capture holds no signal, or a setting is out of range.

    Example:
        >>> problem = slct_jax.prepare(slct_jax.simulate(scan=8)[0], depth=(0.4, 0.6))
        >>> problem.settings["operator"]
        'chirp'
    """
    capture, checked = check_capture(capture), checked_options(options)
    if check_choice("method", method, FORMS) == "slct":
        return direct_problem(diagnosed(make_plan(capture, checked)))
    plan = make_plan(to_confocal(capture), checked)
    return cone_problem(diagnosed(plan) if capture.is_confocal else plan)
