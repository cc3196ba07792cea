"""What is fitted beside the surface, and what the detector then makes of the arriving light."""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from slct_jax._fit.scan import BINS, WAVES, Scan
from slct_jax._fit.stages import DETECTOR, FOCUS, GLOSS, MATTE, MOVE, STRAY, Stage
from slct_jax._fit.transport import Arrivals, Optics
from slct_jax._mesh.voxels import Frame
from slct_jax._model.reflection import USUAL_ROUGHNESS
from slct_jax._numerics.arrays import Real, matmul
from slct_jax._numerics.fourier import signal_of, spectrum_of
from slct_jax._numerics.pytrees import pytree

Terms: TypeAlias = dict[str, Float[Array, "..."]]  # All are 0 for the rig as it was stated.
PointValues: TypeAlias = dict[str, Float[Array, "point knot"]]

PADDED = 384  # The histograms are filtered at this length, so that no tail wraps round.
TAIL_BINS = PADDED - BINS - 16
TAIL_KNOTS, STRAY_KNOTS = 10, 12
HATS = np.float32(1 - np.abs(np.linspace(0, STRAY_KNOTS - 1, BINS) - np.c_[:STRAY_KNOTS])).clip(0)
WEAKER = np.float32(1 / np.maximum(np.hypot(*WAVES.T), 1))  # Finer waves are expected to be weaker.
_ANGLE = np.float32(2 * np.pi * np.fft.rfftfreq(PADDED))
_USUAL_TAIL = 0.003  # Each knot of a good diode's tail holds about this share of the light.
_USUAL_SPOT = 0.003  # The standard deviation of a focused spot on the wall, in metres.


class Term(NamedTuple):
    """Its deviation among real rigs, the stages' job that fits it, its shape, and its range."""

    spread: float
    job: int
    shape: tuple[int, ...] = ()
    low: float = -np.inf
    high: float = np.inf


# All points share these. Widths and the tail's shares are logarithms.
SHARED = {
    "gloss": Term(0.3, GLOSS, low=0, high=1),
    "roughness": Term(0.5, GLOSS, low=-1.2, high=0.7),
    "falloff": Term(0.5, DETECTOR, low=0, high=2),
    "wall_cosine": Term(0.3, DETECTOR),
    "focus": Term(1, FOCUS, (3,)),
    "jitter": Term(0.3, DETECTOR, low=-0.7, high=2),
    "spot": Term(0.7, DETECTOR),
    "tail": Term(1, DETECTOR, (TAIL_KNOTS,)),
    "tail_level": Term(2, DETECTOR),
}
OPTICAL = ("gloss", "roughness", "falloff", "wall_cosine", "focus")  # They act before the detector.
# Each point has its own delay in metres of path, and logarithms of its gain, its background and
# its light from the room. Each is the sum of a part that is smooth over the wall and one that is
# not. Their spreads are estimated, from these least ones on.
FIELDS = {
    "delay": Term(1e-4, DETECTOR, (1,)),
    "gain": Term(0.004, DETECTOR, (1,)),
    "background": Term(0.02, STRAY, (STRAY_KNOTS,)),
    "room": Term(0.02, STRAY, (STRAY_KNOTS,)),
}
# No shape or focus can pass for the points' scatter, so that is fitted as early as the stray light.
TERMS = (
    SHARED
    | {f"smooth_{name}": term for name, term in FIELDS.items()}
    | {f"point_{name}": term._replace(job=STRAY) for name, term in FIELDS.items()}
)


@pytree
class Effects(NamedTuple):
    """What a unit of each of the focus's three numbers does. Lengths are metres.

    An error of the rig mostly seems to move the objects. The mesh stays where they seem to be, and
    is moved back as a whole, so that the focus changes only how sharp they are.

    Attributes:
        errors: the fields of a `Misalignment`.
        wall: how far it moves a wall point, as in `Optics`.
        shift: how far it seems to move an object at the origin.
        scale: how much more for each metre along each axis.
        focus: the percent of focus that it stands for, as in `Defocus`.
    """

    errors: Float[Array, "6 3"]
    wall: Float[Array, "4 6 3"]
    shift: Float[Array, "3 3"]
    scale: Float[Array, "3 3"]
    focus: Float[Array, "3 3"]


@pytree
class Stated(NamedTuple):
    """The instrument before the fit.

    Attributes:
        jitter: the standard deviation of the detector's Gaussian core, in bins.
        response: any tail that was measured.
        tails: the shapes of the tail that is fitted.
        slant: for each point, the variance in bins that a square metre of spot adds.
        delay_waves: the scan's waves, less what a move or a change of focus would explain; and
            last the three patterns of that focus.
        trends: orthonormal, smooth shapes, which the points' scatter leaves out; then zeros.
        effects: of the focus.
        falloff: as in `Surface`.
        distance: the usual one from the wall to the objects, in metres.
        timed: whether the delays are known to be right.
    """

    jitter: Real
    response: Float[Array, " late"]
    tails: Float[Array, "knot late"]
    slant: Float[Array, " point"]
    delay_waves: Float[Array, "point wave"]
    trends: Float[Array, "point wave"]
    effects: Effects
    falloff: Real
    distance: Real
    timed: Bool[Array, ""]


def no_terms(points: int) -> Terms:
    """The rig as it was stated."""
    shapes = {name: term.shape for name, term in SHARED.items()}
    for name, term in FIELDS.items():
        shapes |= {f"smooth_{name}": (len(WAVES), *term.shape), f"point_{name}": (points, 1)}
    shapes["smooth_delay"] = (len(WAVES) + 3, 1)
    return {name: jnp.zeros(shape, np.float32) for name, shape in shapes.items()}


def free_terms(stated: Stated, terms: Terms, stage: Stage) -> dict[str, Bool[Array, ""]]:
    """Which are fitted. Gloss and fall-off trade against each other, so the material picks one."""
    matte = jnp.asarray(stated.falloff) > 3
    able = {"gloss": matte, "roughness": terms["gloss"] > 0, "falloff": ~matte}
    able |= dict.fromkeys(("smooth_delay", "point_delay"), ~stated.timed)
    free = {name: stage.does(term.job) & able.get(name, True) for name, term in TERMS.items()}
    # What was once found stays free, unless a shape that is held would bend it.
    for name, found in (("focus", "focus"), ("gloss", "gloss"), ("roughness", "gloss")):
        free[name] |= terms[found].any() & stage.does(MOVE)
    # The focus changes faster than the shape, and would stand in for a gloss that was taken away.
    free["focus"] &= stage.begins != MATTE
    return free


def tail_shapes(jitter: float) -> Float[np.ndarray, "knot late"]:
    """Triangles of unit area, whose lags grow by equal factors from the core's width on."""
    knots, lag = np.geomspace(max(jitter, 0.7), TAIL_BINS, TAIL_KNOTS + 2), np.r_[:TAIL_BINS:0.125]
    fine = np.stack([np.interp(lag, knots, unit) for unit in np.eye(len(knots))[1:-1]])
    shapes = fine @ np.maximum(1 - np.abs(lag[:, None] - np.arange(TAIL_BINS)), 0)
    return np.asarray(shapes / shapes.sum(axis=1, keepdims=True))


def optics_of(stated: Stated, terms: Terms) -> Optics:
    """A retroreflector returns light whichever way it came, so its wall has no cosines."""
    falloff = stated.falloff + terms["falloff"]
    return Optics(
        falloff=falloff,
        gloss=terms["gloss"],
        roughness=USUAL_ROUGHNESS * jnp.exp(terms["roughness"]),
        wall_cosine=falloff / 2 - 1 + terms["wall_cosine"],
        distance=stated.distance,
        wall=matmul(stated.effects.wall, terms["focus"]),
    )


def true_frame(stated: Stated, terms: Terms, seeming: Frame) -> Frame:
    """Where voxels lie that the stated rig would show in this frame."""
    shift, scale = (matmul(each, terms["focus"]) for each in stated.effects[2:4])
    return Frame(seeming.middle * (1 - scale) - shift, seeming.spacing * (1 - scale))


def waves_of(scan: Scan, stated: Stated) -> dict[str, Float[Array, "point wave"]]:
    """Each field's smooth shapes. An even gain is left to the albedo."""
    waves = {"delay": stated.delay_waves, "gain": scan.waves * WEAKER * WAVES.any(axis=1)}
    return {name: waves.get(name, scan.waves * WEAKER) for name in FIELDS}


def point_values(scan: Scan, stated: Stated, terms: Terms) -> PointValues:
    """Each of the `FIELDS`."""
    values = {}
    for name, waves in waves_of(scan, stated).items():
        own = terms[f"point_{name}"]
        scatter = own - matmul(stated.trends, matmul(stated.trends.T, own))
        values[name] = matmul(waves, terms[f"smooth_{name}"]) + scatter
    return values


class Response(NamedTuple):
    """The detector's.

    Attributes:
        variance: of its core, in square bins.
        tail: the spectrum of the stated tail and the fitted one together.
        peak: by how many bins the fitted one delays the peak.
        share: of the light that the fitted one delays by over two deviations of the core.
    """

    variance: Real
    tail: Complex[Array, " frequency"]
    peak: Real
    share: Real


def response_of(stated: Stated, terms: Terms) -> Response:
    """Time zero is the response's peak, or a shoulder would pass for a delay."""
    shares = matmul(_USUAL_TAIL * jnp.exp(terms["tail"] + terms["tail_level"]), stated.tails)
    tail = spectrum_of(shares.at[0].add(1) / (1 + shares.sum()), PADDED)
    variance = (stated.jitter * jnp.exp(terms["jitter"])) ** 2
    sharpened = signal_of(tail * jnp.exp(-(variance + 0.25) * _ANGLE**2 / 2), PADDED) ** 4
    peak = jnp.sum(np.float32(np.fft.fftfreq(PADDED) * PADDED) * sharpened) / sharpened.sum()
    share = jnp.sum(shares, where=np.arange(TAIL_BINS) ** 2 > 4 * variance) / (1 + shares.sum())
    tail *= spectrum_of(stated.response, PADDED)
    return Response(variance, tail, peak * ~stated.timed, share)


def spot_of(terms: Terms) -> Real:
    """In metres."""
    return _USUAL_SPOT * jnp.exp(terms["spot"])


def smoothed(values: Arrivals, blur: Real) -> Arrivals:
    """By a kernel that is nowhere negative, with this deviation in bins."""
    return signal_of(spectrum_of(values, PADDED) * _smoothing(blur), BINS)


def passed(blur: Real) -> Real:
    """The share of white noise's variance that is left by `smoothed`."""
    return jnp.sum(jnp.fft.irfft(_smoothing(blur)) ** 2)


def detected(
    scan: Scan, stated: Stated, terms: Terms, own: PointValues, arrivals: Arrivals, blur: Real
) -> tuple[Arrivals, Arrivals]:
    """The mean counts of all that echoes, and of the background, both `smoothed` by this blur."""
    variance, tail, peak, _ = response_of(stated, terms)
    # Placing an echo between two bins has blurred it by 1 / 12 more than a bin's own width does.
    variance = variance - 1 / 12 + spot_of(terms) ** 2 * stated.slant[:, None]
    phase = (peak - own["delay"] / scan.step) * _ANGLE
    spectrum = jnp.exp(-variance * _ANGLE**2 / 2) * jax.lax.complex(jnp.cos(phase), jnp.sin(phase))
    stray, room = (jnp.exp(matmul(own[name], HATS)) for name in ("background", "room"))
    light = spectrum_of(arrivals + scan.room * room, PADDED) * spectrum
    light = signal_of(light * (tail * _smoothing(blur)), BINS)
    return light * scan.members[:, None] * jnp.exp(own["gain"]), scan.background * stray


def _smoothing(blur: Real) -> Float[Array, " frequency"]:
    return jnp.exp(blur**2 * (np.cos(_ANGLE) - 1))
