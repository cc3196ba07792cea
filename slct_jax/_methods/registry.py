"""The methods by name."""

from slct_jax._methods import cnlos, fbp, fk, lct, phasor, slct, spiral, sscr
from slct_jax._methods.method import Method

METHODS: dict[str, Method] = {
    "slct": slct.DEFAULT,
    "slct-paper": slct.PAPER,
    "lasso": slct.LASSO,
    "fbp": fbp.FBP,
    "lct": lct.LCT,
    "fk": fk.FK,
    "dlct": lct.DLCT,
    "phasor": phasor.PHASOR,
    "spiral": spiral.SPIRAL,
    "cnlos": cnlos.CNLOS,
    "sscr": sscr.SSCR,
}
