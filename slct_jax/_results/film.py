"""A video's frames as a GIF. They are drawn without Matplotlib's figures, which take too long."""

import collections
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from PIL import GifImagePlugin, Image, ImageDraw, ImageFont

from slct_jax._base.errors import InputError
from slct_jax._base.files import PathLike, replacing
from slct_jax._results.maps import depth_limits, wall_extent, white_level, x_runs_left
from slct_jax._results.result import Result

_SHADES = 127  # Of grey and of viridis each, with which white fills a GIF's palette.
_BLACK, _WHITE = 0, _SHADES - 1
_PANEL, _MARGIN, _TITLE, _BAR, _LABELS = 256, 8, 24, 12, 58  # pixels
_MILLISECONDS = 100
_TRAIL = 40  # A track is drawn over so many frames.


class Scales(NamedTuple):
    """The albedo that is white, and the depths at the two ends of the colours.

    `above` is the least and greatest x and the greatest z of the view from above, if there is one.
    """

    white: float
    near: float
    far: float
    above: tuple[float, float, float] | None = None


def scales_of(results: Iterable[Result]) -> Scales:
    """Scales that suit all of these frames."""
    each, places = [], []
    for result in results:
        if np.isfinite(result.depth).any():
            each.append((white_level(result), *depth_limits([result])))
        if result.track is not None:
            edges = [[x, 0, 0] for x in wall_extent(result)[:2]]
            places.append(np.vstack([result.track, edges]))
    white, near, far = np.transpose(each or [(1.0, 0.0, 1.0)])
    scales = Scales(float(np.median(white)), near.min(), far.max())
    if not places:
        return scales
    low, high = np.nanmin(np.vstack(places), axis=0), np.nanmax(np.vstack(places), axis=0)
    return scales._replace(above=(low[0], high[0], high[2]))


def _draw_maps(result: Result, scales: Scales, number: int) -> Image.Image:
    """Albedo beside depth, seen from the wall."""
    sense = -1 if x_runs_left(result) else 1
    albedo, depth = (
        np.asarray(values).T[::-1, ::sense] for values in (result.albedo, result.depth)
    )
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


def _draw_tracks(
    result: Result, trail: Sequence[np.ndarray], scales: Scales, number: int, like: Image.Image
) -> Image.Image:
    """The last frames' tracks from above, with an ellipse of two deviations, coloured `like`."""
    assert scales.above is not None
    assert result.track_sd is not None
    image, (left, right, far) = like.crop((0, 0, _PANEL + 2 * _MARGIN, like.height)), scales.above
    pen, height = ImageDraw.Draw(image), like.height - _TITLE - _MARGIN
    pen.rectangle((0, 0, *image.size), _WHITE)
    pen.rectangle((_MARGIN, _TITLE, _MARGIN + _PANEL, _TITLE + height), int(0.92 * _WHITE))
    scale = 0.85 * min(_PANEL / (right - left), height / (far or right - left))

    def at(x: float, z: float) -> tuple[float, float]:
        across = image.width / 2 + (x - (left + right) / 2) * (
            -scale if x_runs_left(result) else scale
        )
        return float(across), float(_TITLE + height - 3 - z * scale)

    pen.line([at(x, 0) for x in wall_extent(result)[:2]], _BLACK, 4)
    for k, ((x, _, z), (wide, _, deep)) in enumerate(
        zip(trail[-1], 2 * result.track_sd, strict=True)
    ):
        if np.isfinite([x, z, wide, deep]).all():
            colour = _SHADES + (30 + 45 * k) % _SHADES
            past = [each[k] for each in trail if k < len(each) and np.isfinite(each[k]).all()]
            pen.line([at(each[0], each[2]) for each in past], colour, 2)
            corners = np.sort([at(x - wide, z + deep), at(x + wide, z - deep)], axis=0)
            pen.ellipse(corners.ravel().tolist(), outline=colour, width=2)
    title = f"from above, {_PANEL / scale:.2g} m wide, frame {number}"
    pen.text((_MARGIN, 4), title, _BLACK, ImageFont.load_default(13))
    return image


def draw_frame(
    result: Result, trail: Sequence[np.ndarray], scales: Scales, number: int
) -> Image.Image:
    """The maps beside the tracks, or whichever of the two the video has."""
    maps = _draw_maps(result, scales, number)
    if scales.above is None or result.track is None:
        return maps
    above = _draw_tracks(result, trail, scales, number, maps)
    if result.settings.get("tracks_only"):
        return above
    both = maps.crop((0, 0, maps.width + above.width, maps.height))
    both.paste(above, (maps.width, 0))
    return both


def write_film(frames: Callable[[], Iterable[Result]], path: PathLike) -> None:
    """Goes through the frames twice, first for the scales, and keeps none of them."""
    scales, trail = scales_of(frames()), collections.deque[Any](maxlen=_TRAIL)
    with replacing(path) as scratch, scratch.open("wb") as stream:
        for number, result in enumerate(frames()):
            trail.append(result.track)
            image = draw_frame(result, trail, scales, number)
            if number == 0:
                stream.writelines(GifImagePlugin.getheader(image.copy(), info={"loop": 0})[0])
            stream.writelines(GifImagePlugin.getdata(image, duration=_MILLISECONDS))
        if not stream.tell():
            raise InputError("There are no frames to draw.")
        stream.write(b";")
