"""Non-line-of-sight imaging in JAX: a capture file in; albedo, depth and normals out.

Only the names in `__all__` are public. They are imported on first use, so that reading a file
does not wait for JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

from slct_jax._version import __version__

if TYPE_CHECKING:
    from slct_jax import metrics
    from slct_jax._capture import Capture, subsample, thin
    from slct_jax._errors import InputError, InputWarning
    from slct_jax._formats.load import load
    from slct_jax._formats.ytal import save_capture
    from slct_jax._methods.reconstruct import reconstruct
    from slct_jax._prepare.prepare import prepare
    from slct_jax._prepare.regrid import to_confocal
    from slct_jax._results.export import export
    from slct_jax._results.picture import save_picture
    from slct_jax._results.result import Result
    from slct_jax._results.store import load_result, save_result
    from slct_jax._simulate.simulate import simulate
    from slct_jax._solver.params import PaperParams, Params
    from slct_jax._solver.problem import Problem
    from slct_jax._solver.solve import solve
    from slct_jax._studies.compare import compare
    from slct_jax._studies.sweep import sweep
    from slct_jax._studies.tune import tune

_HOMES = {
    "_capture": ("Capture", "subsample", "thin"),
    "_errors": ("InputError", "InputWarning"),
    "_formats.load": ("load",),
    "_formats.ytal": ("save_capture",),
    "_methods.reconstruct": ("reconstruct",),
    "_prepare.prepare": ("prepare",),
    "_prepare.regrid": ("to_confocal",),
    "_results.export": ("export",),
    "_results.picture": ("save_picture",),
    "_results.result": ("Result",),
    "_results.store": ("load_result", "save_result"),
    "_simulate.simulate": ("simulate",),
    "_solver.params": ("PaperParams", "Params"),
    "_solver.problem": ("Problem",),
    "_solver.solve": ("solve",),
    "_studies.compare": ("compare",),
    "_studies.sweep": ("sweep",),
    "_studies.tune": ("tune",),
}

__all__ = [
    "Capture",
    "InputError",
    "InputWarning",
    "PaperParams",
    "Params",
    "Problem",
    "Result",
    "__version__",
    "compare",
    "export",
    "load",
    "load_result",
    "metrics",
    "prepare",
    "reconstruct",
    "save_capture",
    "save_picture",
    "save_result",
    "simulate",
    "solve",
    "subsample",
    "sweep",
    "thin",
    "to_confocal",
    "tune",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name == "metrics":
            return importlib.import_module(f"{__name__}.metrics")
        for module, names in _HOMES.items():
            if name in names:
                return getattr(importlib.import_module(f"{__name__}.{module}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
