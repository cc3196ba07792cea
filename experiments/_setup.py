"""The flags that every experiment shares, and the capture that it runs on."""

import dataclasses
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from absl import app, flags, logging

import slct_jax
from slct_jax import Capture, InputError, Result

_OUT = flags.DEFINE_string("out", "out", "The folder for the CSV and the figure.")
_CAPTURE = flags.DEFINE_string("capture", None, "A full scan; a simulated one by default.")
_MATERIAL = flags.DEFINE_enum("material", "diffuse", ["diffuse", "retro"], "The scene's material.")
_DEPTH = flags.DEFINE_list("depth", None, "near,far in metres; found by default.")
_QUICK = flags.DEFINE_bool("quick", False, "A small size, which only shows that the script runs.")

PAPER_METHODS = ("lct", "dlct", "phasor", "spiral", "sscr", "cnlos", "slct-paper", "slct")
_QUICK_SCAN = 8
QUICK_SCENE: dict[str, Any] = {"resolution": 32, "bins": 128, "bin_seconds": 60e-12}


@dataclasses.dataclass(frozen=True)
class Setup:
    """The shared flags' values. `options` are keywords of `slct_jax.prepare`."""

    out: Path
    path: str | None = None
    quick: bool = False
    options: dict[str, Any] = dataclasses.field(default_factory=dict)

    def capture(self, scene: str = "letter", **simulation: Any) -> tuple[Capture, Result | None]:
        """The file's capture, or else a simulated one with its truth."""
        if self.path is not None:
            return slct_jax.load(self.path), None
        simulation |= {"material": self.options.get("material", "diffuse")}
        if self.quick:
            return slct_jax.simulate("letter", **simulation | QUICK_SCENE)
        return slct_jax.simulate(scene, **simulation)

    def scene(self, scene: str = "letter", **simulation: Any) -> tuple[Capture, Result]:
        """A full scan, and its truth or else its phasor field, which is the paper's oracle."""
        capture, truth = self.capture(scene, **simulation)
        return capture, truth or slct_jax.compare(capture, [], **self.options).reference

    def scans(self, *sizes: int) -> tuple[int, ...]:
        """These scan sizes, or one small one if quick."""
        return (_QUICK_SCAN,) if self.quick else sizes

    def sparse(self, capture: Capture) -> Capture:
        """The paper's usual 16 x 16 points."""
        return slct_jax.subsample(capture, *self.scans(16))

    def methods(self, *names: str) -> tuple[str, ...]:
        """These methods, or the first and the last if quick."""
        return (names[0], names[-1]) if self.quick else names


def run(experiment: Callable[[Setup], None]) -> None:
    """Parses the flags and runs an experiment. A refusal is one line."""

    def main(arguments: list[str]) -> None:
        logging.set_verbosity(logging.WARNING)
        if arguments[1:]:
            sys.exit(f"Unexpected argument {arguments[1]!r}; name a file with --capture.")
        if _CAPTURE.value and not Path(_CAPTURE.value).exists():
            sys.exit(
                f"{_CAPTURE.value}: No such file; docs/public-data.md says where to get captures."
            )
        out = Path(_OUT.value)
        try:
            depth = _DEPTH.value and tuple(map(float, _DEPTH.value))
            out.mkdir(parents=True, exist_ok=True)
        except ValueError:
            sys.exit("--depth cannot be read; give near,far in metres.")
        except OSError as error:
            sys.exit(f"Cannot make the folder {out}: {error.strerror}; give another --out.")
        options = {"material": _MATERIAL.value, "depth": depth}
        try:
            experiment(Setup(out, _CAPTURE.value, _QUICK.value, options))
        except InputError as error:
            sys.exit(str(error))

    app.run(main)
