"""The packages that only some experiments need."""

import importlib
import sys
from typing import Any


def extra(module: str) -> Any:
    """The module, or an exit with one line that says how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        sys.exit(f"This experiment needs {module.split('.')[0]}; run pip install '.[experiments]'.")
