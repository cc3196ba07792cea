"""A video's frames as a GIF. They are drawn without Matplotlib's figures, which take too long."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from PIL import GifImagePlugin, Image, ImageDraw, ImageFont

from slct_jax._base.errors import InputError
from slct_jax._base.files import PathLike, replacing
from slct_jax._results.maps import depth_limits, white_level
from slct_jax._results.result import Result

_SHADES = 127  # Of grey and of viridis each, with which white fills a GIF's palette.
_BLACK, _WHITE = 0, _SHADES - 1
_PANEL, _MARGIN, _TITLE, _BAR, _LABELS = 256, 8, 24, 12, 58  # pixels
_MILLISECONDS = 100


class Scales(NamedTuple):
    """The albedo that is white, and the depths at the two ends of the colours."""

    white: float
    near: float
    far: float


def scales_of(results: Iterable[Result]) -> Scales:
    """Scales that suit all of these frames."""
    found = (result for result in results if np.isfinite(result.depth).any())
    each = [(white_level(result), *depth_limits([result])) for result in found]
    white, near, far = np.transpose(each or [(1.0, 0.0, 1.0)])
    return Scales(float(np.median(white)), near.min(), far.max())


def draw_frame(result: Result, scales: Scales, number: int) -> Image.Image:
    """Albedo beside depth, seen from the wall."""
    albedo, depth = (np.asarray(values).T[::-1] for values in (result.albedo, result.depth))
    sizes = np.ptp(np.asarray(result.x)), np.ptp(np.asarray(result.y))
    size = _PANEL, int(_PANEL * np.clip(sizes[1] / sizes[0], 0.25, 2))
    bar = _PANEL * 2 + _MARGIN * 3
    image = Image.new("P", (bar + _BAR + _LABELS, size[1] + _TITLE + _MARGIN), _WHITE)
    ramp = np.linspace(0, 1, _SHADES)
    colours = np.vstack([np.tile(ramp[:, None], 3), colormaps["viridis"](ramp)[:, :3]])
    image.putpalette(np.rint(255 * colours).astype(np.uint8).tobytes())

    def shade(share: np.ndarray) -> np.ndarray:
        return np.rint(np.clip(np.nan_to_num(share), 0, 1) * (_SHADES - 1))

    def paste(indices: np.ndarray, left: int, width: int) -> None:
        part = Image.frombytes("P", indices.shape[::-1], indices.astype(np.uint8).tobytes())
        image.paste(part.resize((width, size[1]), Image.Resampling.NEAREST), (left, _TITLE))

    distance = _SHADES + shade((depth - scales.near) / (scales.far - scales.near))
    paste(shade(albedo / scales.white), _MARGIN, _PANEL)
    paste(np.where(np.isfinite(depth), distance, _WHITE * 0.92), _PANEL + 2 * _MARGIN, _PANEL)
    paste(_SHADES + shade(ramp[::-1, None]), bar, _BAR)
    pen, font = ImageDraw.Draw(image), ImageFont.load_default(13)
    for place, text in (
        ((_MARGIN, 4), f"albedo, frame {number}"),
        ((_PANEL + 2 * _MARGIN, 4), f"depth, over {sizes[0]:.2g} m x {sizes[1]:.2g} m"),
        ((bar + _BAR + 4, _TITLE), f"{scales.far:.2f} m"),
        ((bar + _BAR + 4, _TITLE + size[1] - 16), f"{scales.near:.2f} m"),
    ):
        pen.text(place, text, _BLACK, font)
    return image


def write_film(frames: Callable[[], Iterable[Result]], path: PathLike) -> None:
    """Goes through the frames twice, first for the scales, and keeps none of them."""
    scales = scales_of(frames())
    with replacing(path) as scratch, scratch.open("wb") as stream:
        for number, result in enumerate(frames()):
            image = draw_frame(result, scales, number)
            if number == 0:
                stream.writelines(GifImagePlugin.getheader(image.copy(), info={"loop": 0})[0])
            stream.writelines(GifImagePlugin.getdata(image, duration=_MILLISECONDS))
        if not stream.tell():
            raise InputError("There are no frames to draw.")
        stream.write(b";")
