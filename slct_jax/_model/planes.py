"""The echoes of a room: matte planes without edges, each of which ends where it meets another.

A plane's echo starts at the point where it would mirror the laser's spot into the sensor's. Later
light comes from ellipses around that point. Each is summed along a few spokes, and the histogram is
interpolated between a few ellipses, so it is smooth in the plane's four numbers.

Light also bounces between the planes. That glow is smooth, and is described rather than traced, by
two shapes: the light that each plane would send from beyond its corners, and a long tail of that.
"""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from slct_jax._capture.geometry import LIGHT_SPEED
from slct_jax._model.rig import Rig
from slct_jax._model.shadows import SIDE, Screen
from slct_jax._numerics.loops import mapped

Planes: TypeAlias = Float[Array, "plane 4"]  # A unit normal n into the room, and d in n.p + d = 0.

MOST_PLANES = 6  # A box has five beside the wall, and a sloping ceiling is one more.
NO_PLANE = np.array([0, 0, -1, 1e3], np.float32)  # Too far to matter. It fills a list up.
_ELLIPSES, _SPOKES = 32, 32  # These are exact to a hundredth of the echo's peak.
_AT_ONCE = 8  # The ellipses of this many points stay in the processor's cache.
_NEAREST = 1e-3  # A wall point counts as at least this many metres from a plane.


def plane_arrivals(
    plane: Float[Array, " 4"], others: Planes, rig: Rig, screen: Screen | None = None
) -> list[Float[Array, "point bin"]]:
    """A plane's own light for an albedo of 1, and the two shapes of glow, for listed points.

    An area A with legs of lengths r, and cosines c at the plane and w at the wall, returns

        A c_l c_d w_l w_d / (r_l r_d)^2

    The wall counts as Lambertian whatever the rig's `wall_cosine`, since a floor is seen at grazing
    angles. Only what lies before all the `others`, and is not behind the `screen`, takes part.
    """
    step = LIGHT_SPEED * rig.bin_seconds
    edges = np.arange(rig.bins + 1, dtype=np.float32) * step + LIGHT_SPEED * rig.start_seconds

    def histogram(laser: Array, sensor: Array, delay: Array) -> list[Float[Array, " bin"]]:
        shortest = _first_path(plane, laser, sensor)
        ends = jnp.maximum(edges - LIGHT_SPEED * delay, shortest)
        # The ellipses crowd where the echo rises: log(path / shortest) is a square.
        span = jax.lax.stop_gradient(jnp.log(ends[-1] / shortest) + _NEAREST)
        knots = _knot(np.arange(_ELLIPSES + 1, dtype=np.float32))
        paths = shortest * jnp.exp(span * knots)
        own, beyond = _per_metre(plane, others, laser, sensor, paths, screen)
        earlier = beyond * paths**2 * jnp.asarray(jnp.gradient(paths))
        late = jnp.log((ends[1:] + ends[:-1]) / 2 / shortest)
        root = jnp.sqrt(jax.lax.stop_gradient(jnp.maximum(late, 0) / span)) * _ELLIPSES
        k = jnp.floor(jnp.minimum(root, _ELLIPSES - 1))
        index, share = k.astype(np.uint32), (late / span - _knot(k)) / (_knot(k + 1) - _knot(k))

        def binned(density: Float[Array, " ellipse"]) -> Float[Array, " bin"]:
            level = density * jnp.exp(5 * span * knots)  # Without its fall-off it is nearly linear.
            low, high = (level.at[index + n].get(mode="promise_in_bounds") for n in (0, 1))
            return jnp.maximum(low + (high - low) * share, 0) * jnp.exp(-5 * late) * jnp.diff(ends)

        # Apart, so that a derivative of the first costs nothing for the others.
        return [binned(v) for v in (own, beyond, (jnp.cumsum(earlier) - earlier / 2) / paths**3)]

    laser = jnp.broadcast_to(rig.laser, rig.sensor.shape)
    points, values = (laser, rig.sensor, rig.delay), max(rig.bins, SIDE**2)
    return list(mapped(lambda point: histogram(*point), points, values, _AT_ONCE))


def room_arrivals(
    planes: Planes,
    albedo: Float[Array, " plane"],
    glow: Float[Array, " 2"],
    rig: Rig,
    screen: Screen | None = None,
) -> Float[Array, "point bin"]:
    """The sum of `plane_arrivals` over a room, with these weights on the shapes of `glow`."""

    def add(total: Array, k: Array) -> tuple[Array, None]:
        own, beyond, tail = plane_arrivals(planes[k], planes.at[k].set(NO_PLANE), rig, screen)
        return total + albedo[k] * (own + glow[0] * beyond + glow[1] * tail), None

    dark = jnp.zeros((len(rig.sensor), rig.bins), jnp.result_type(planes, albedo, rig.sensor))
    return jax.lax.scan(add, dark, jnp.arange(len(planes), dtype=np.int32))[0]


def _knot(number: Any) -> Any:
    """An ellipse's log(path / shortest), as a share of the last one's. The first is not a point."""
    return (number.clip(0.25) / _ELLIPSES) ** 2


def _first_path(plane: Array, laser: Float[Array, " 3"], sensor: Float[Array, " 3"]) -> Array:
    """The shortest way from the laser's spot over the plane to the sensor's, in metres."""
    return jnp.sqrt(
        jnp.sum((laser - sensor) ** 2) + 4 * _height(plane, laser) * _height(plane, sensor)
    )


def clearance(planes: Any, x: Any, y: Any, z: Any) -> Any:
    """How many metres each position lies from the nearest plane; negative outside the room.

    It takes NumPy's arrays, or JAX's.
    """
    least = 0 * (x + y + z) + NO_PLANE[3]
    for a, b, c, d in planes:
        least = least.clip(max=a * x + b * y + c * z + d)
    return least


def _height(plane: Float[Array, " 4"], point: Float[Array, " 3"]) -> Array:
    return jnp.maximum(jnp.sum(plane[:3] * point) + plane[3], _NEAREST)


def _per_metre(
    plane: Float[Array, " 4"],
    others: Planes,
    laser: Float[Array, " 3"],
    sensor: Float[Array, " 3"],
    paths: Float[Array, " ellipse"],
    screen: Screen | None,
) -> tuple[Float[Array, " ellipse"], Float[Array, " ellipse"]]:
    """The light for each metre of path: that which is seen, and that from beyond the corners."""
    normal, high_l, high_d = plane[:3], _height(plane, laser), _height(plane, sensor)
    centre = (high_d * laser + high_l * sensor - 2 * high_l * high_d * normal) / (high_l + high_d)
    spokes, sideways = _spokes(normal)
    path, from_l, from_d = paths[:, None], centre - laser, centre - sensor
    along_l, along_d = (jnp.sum(way[:, None] * spokes, axis=0) for way in (from_l, from_d))
    # On a spoke the first leg is linear in the radius, so the radius solves a quadratic.
    base = path / 2 + jnp.sum(from_l**2 - from_d**2) / (2 * path)
    rate = (along_l - along_d) / path
    half, square = along_l - base * rate, 1 - rate**2
    root = jnp.sqrt(half**2 + square * jnp.maximum(base**2 - jnp.sum(from_l**2), _NEAREST**4))
    radius = (root - half) / square
    out = base + rate * radius
    back = path - out
    rise_l, rise_d = (jnp.maximum(way[2] + radius * spokes[2], 0) for way in (from_l, from_d))
    area = radius * out * back / (path * root) * (2 * np.pi / _SPOKES)
    # As four cosines, since the lengths' fourth powers would underflow beside a plane.
    cosines = (high_l / out) * (high_d / back) * (rise_l / out) * (rise_d / back)
    light = whole = area / (out * back) * cosines / (out * back)
    for other in others:  # A corner crosses a spoke's share of the ellipse gradually.
        towards, across = (jnp.sum(other[:3, None] * way, axis=0) for way in (spokes, sideways))
        gap = jnp.sum(other[:3] * centre) + other[3] + radius * towards
        width = radius * (jnp.abs(across) + 0.1) * (2 * np.pi / _SPOKES)
        light *= jnp.clip(0.5 + gap / width, 0, 1)
    beyond = jnp.sum(whole - light, axis=1)
    if screen is not None:
        place = jax.lax.stop_gradient(centre[:, None, None] + radius * spokes[:, None])
        light *= screen.seen_from(laser, place) & screen.seen_from(sensor, place)
    return light.sum(axis=1), beyond


def _spokes(normal: Float[Array, " 3"]) -> tuple[Float[Array, "3 spoke"], Float[Array, "3 spoke"]]:
    """Directions all round within the plane, and those at right angles to them.

    They are x and y, turned the short way from a plane that faces the wall.
    """
    x, y, z = normal
    first = jnp.stack([1 - x * x / (1 - z), -x * y / (1 - z), x])[:, None]
    second = jnp.stack([-x * y / (1 - z), 1 - y * y / (1 - z), y])[:, None]
    turn = (np.arange(_SPOKES, dtype=np.float32) + 0.5) * np.float32(2 * np.pi / _SPOKES)
    return first * np.cos(turn) + second * np.sin(turn), second * np.cos(turn) - first * np.sin(
        turn
    )
