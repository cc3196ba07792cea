"""`python -m slct_jax` is the `slct` command."""

import sys

from slct_jax._cli.main import run

sys.exit(run())
