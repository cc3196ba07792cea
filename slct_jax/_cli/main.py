"""Dispatches to a command, and turns refusals and interruptions into one line each."""

import contextlib
import gc
import io
import os
import sys
import warnings
from collections.abc import Sequence

from slct_jax._base.errors import InputError, InputWarning, check_choice
from slct_jax._base.memory import refusing_exhaustion
from slct_jax._base.version import __version__
from slct_jax._cli import captures, export, reconstruct, simulate, studies, video
from slct_jax._cli.flags import help_text, parse
from slct_jax._cli.painter import painter
from slct_jax._cli.runtime import OWN_PROCESS, heal_cache
from slct_jax._cli.terminal import SHOWN, complain

COMMANDS = {
    "demo": simulate.DEMO,
    "reconstruct": reconstruct.RECONSTRUCT,
    "video": video.VIDEO,
    "info": captures.INFO,
    "convert": captures.CONVERT,
    "simulate": simulate.SIMULATE,
    "compare": studies.COMPARE,
    "sweep": studies.SWEEP,
    "export": export.EXPORT,
}
_HELP = ("--help", "-h", "-help", "--helpshort", "--helpfull")


def run() -> int:
    """`main` as a process of its own, where little of what imports and tracing make is garbage."""
    gc.set_threshold(200_000)
    OWN_PROCESS.set()
    status = main()
    gc.freeze()  # Or leaving would search all of it again.
    return status


def main(arguments: Sequence[str] | None = None) -> int:
    """Runs `slct`, and returns its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # A console may not encode a file's name.
            stream.reconfigure(errors="replace")
    try:
        with warnings.catch_warnings(), refusing_exhaustion():
            warnings.simplefilter("default", InputWarning)
            warnings.showwarning = _show_warning
            return _dispatch(list(sys.argv[1:] if arguments is None else arguments))
    except InputError as error:
        complain("", error)
    except KeyboardInterrupt:
        complain("", "Interrupted. Nothing is half written, and a sweep resumes when run again.")
        return 130
    except BrokenPipeError:  # As in `slct info FILE | head`.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 1


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    if not heal_cache(str(message)):
        SHOWN.add(str(message))
        complain("warning: ", message)


def _dispatch(arguments: list[str]) -> int:
    name, *rest = arguments or ["help"]
    if name == "--version":
        print(f"slct-jax {__version__}")
    elif name in ("help", *_HELP) and not rest:
        print(
            "usage: slct COMMAND [FILE] [flags]\n\nNon-line-of-sight imaging: a capture in; "
            "albedo, depth and normals out.\n"
        )
        for name, command in COMMANDS.items():
            print(f"  {name:<13}{command.summary.splitlines()[0]}")
        print("\n`slct COMMAND --help` gives its flags, and `slct --version` the release.")
    elif name in ("help", *_HELP):
        return _dispatch([rest[0], "--help"])
    else:
        command = COMMANDS[check_choice("The command", name, COMMANDS)]
        if not set(rest) & set(_HELP):
            with painter() if command.draws else contextlib.nullcontext() as draw:
                files, values = parse(name, command, rest)
                return command.run(files, values | {"draw": draw})
        print(help_text(name, command, "--helpfull" in rest))
    return 0
