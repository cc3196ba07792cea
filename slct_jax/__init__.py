"""Non-line-of-sight imaging in JAX: a capture file in; albedo, depth and normals out.

Only the names in `__init__.pyi` are public. They are imported on first use, so that reading a file
does not wait for JAX. The examples in their docstrings assume:

>>> import jax
>>> import numpy as np
>>> import slct_jax
>>> from slct_jax import metrics
"""

import sys

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

if "jax" in sys.modules:  # `jax.export.deserialize` must know our pytrees before any is used.
    __getattr__("prepare")
    __getattr__("forward_model")
    __getattr__("tracker")
