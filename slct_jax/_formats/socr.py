"""CC-SOCR's folders (Liu 2023): three .mat files, and a script that holds their scales."""

import re
from pathlib import Path

from slct_jax._base.errors import InputError
from slct_jax._capture.geometry import LIGHT_SPEED
from slct_jax._formats.container import Container, open_container
from slct_jax._formats.options import ReadOptions
from slct_jax._formats.scan import PATH_PER_PICOSECOND, Points, Scan, shaped
from slct_jax._formats.text import decoded

MEMBERS = ("sub_Sig", "C_i", "C_d")
_SCRIPT = "experimental_setup.m"
_DEFAULTS = {"by": 2 / 63, "bz": 2 / 63, "c": PATH_PER_PICOSECOND, "delta_t": 32.0}


def read_socr(file: Container, options: ReadOptions) -> Scan | None:
    """`sub_Sig` is (pair, time); `C_i` and `C_d` are grid indices ordered (depth, across, up).

    The index across grows leftward.
    """
    if not file.has("sub_Sig"):
        return None
    data = file.variable("sub_Sig").with_axes(2)
    folder = file.path.resolve().parent
    script = next((p for p in (folder / _SCRIPT, folder.parent / _SCRIPT) if p.is_file()), None)
    scales = _DEFAULTS if script is None else _assignments(script)

    def scale(name: str) -> float:
        if name not in scales:
            raise InputError(
                f"`{name}` is not set to one plain number, product or quotient in {_SCRIPT}; set "
                "it there, outside any if or loop."
            )
        return scales[name]

    def points(name: str) -> Points:
        if file.has(name):
            indices = file.array(name)
        elif (folder / f"{name}.mat").is_file():
            with open_container(folder / f"{name}.mat") as beside:
                indices = beside.array(name)
        else:
            raise InputError(f"{name}.mat is missing; put it in the same folder as sub_Sig.mat.")
        indices = shaped(name, indices, data.shape[:1])[:, [1, 2, 0]]
        return indices * [-scale("by"), scale("bz"), scale("bx") if indices[:, 2].any() else 0.0]

    note = (
        f"Took the scales from {_SCRIPT}."
        if script
        else f"No {_SCRIPT}: assumed a 2/63 m grid and 32 ps bins."
    )
    return Scan(
        source="CC-SOCR folder",
        data=data,
        sensor=points("C_d"),
        laser=points("C_i"),
        step=(options.bin_seconds or 0) * LIGHT_SPEED or scale("c") * scale("delta_t"),
        notes=(note, "x and y count from a corner of the wall."),
    )


def _assignments(script: Path) -> dict[str, float]:
    """The script's assignments of products and quotients, read as text and never run.

    What is set inside a branch or a loop is unknown, and so is all that follows from it.
    """
    with script.open("rb") as stream:
        text = decoded(stream.read(2**20))
    text = re.sub(r"(?ms)^\s*%\{\s*$.*?^\s*%\}\s*$", "", text)
    values: dict[str, float] = {}
    depth = 0
    # A comma ends a statement, except between digits, where it is a decimal comma: unreadable.
    for statement in re.split(r"[;\n]|,(?!\d)", re.sub(r"%.*", "", text)):
        depth += bool(re.match(r"\s*(if|switch|for|while|try)\b", statement))
        depth -= depth > 0 and statement.strip() == "end"
        name, equals, expression = (part.strip() for part in statement.partition("="))
        if depth:
            for changed in re.findall(r"(\w+)\s*=(?!=)", statement):
                values.pop(changed, None)
        if depth or not equals:
            continue
        try:
            value = 1.0
            for sign, term in re.findall(r"([*/])([^*/]*)", "*" + expression):
                base, _, exponent = term.strip().partition("^")
                factor = values[base] if base in values else float(base)
                value *= (factor ** float(exponent.strip("() ") or 1)) ** (1 if sign == "*" else -1)
            values[name] = value
        except (ValueError, ArithmeticError):
            values.pop(name, None)
    return values
