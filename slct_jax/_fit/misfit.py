"""The residual of one group of wall points, and the renderer's derivative there.

Each echo depends on one patch alone, so one forward-mode pass gives a field's derivative for all
of them. These arrays are kept. A product with the Jacobian is then two scatters, and one with its
transpose two gathers. The patches go in blocks, and the empty ones at the list's end are skipped.
"""

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from slct_jax._fit.corrections import FIELDS, Corrections, coated
from slct_jax._fit.likelihood import Noise, measure_noise
from slct_jax._fit.measurement import Measurement
from slct_jax._model.echoes import Echoes, PerPair, Taps, added, echoes, place, shared_out
from slct_jax._model.render import detected, response_spectrum
from slct_jax._model.rig import Rig
from slct_jax._model.shadows import Screen
from slct_jax._model.surface import Patches
from slct_jax._numerics.arrays import Real, circulant, matmul
from slct_jax._numerics.loops import accumulated, stacked, unfused
from slct_jax._numerics.pytrees import pytree

Rows: TypeAlias = dict[str, Float[Array, " patch"]]  # Values for some of the fields of `Patches`.
_Histograms: TypeAlias = Float[Array, "point bin"]

BLOCK = 64  # The echoes of this many patches stay in the processor's cache.
_POSITION = ("x", "y", "depth")  # These move an echo in time. The other fields change its light.
_STRIDE = 3  # The curvature's diagonal is estimated from one wall point in this many.


@pytree
class Misfit(NamedTuple):
    """The linearised model of one group.

    Attributes:
        residual: the counts less their predicted mean.
        noise: its inverse covariance.
        blocks: how many blocks hold a patch.
        taps: for each block, each echo's two bins.
        slopes: for each field and block, the light that a unit of the field adds to each echo, or
            moves from its first bin to its second.
        columns: for each correction, the mean's derivative.
        response: the detector's, as a matrix from the light that arrives to that which is counted.
        gain: each point's.
    """

    residual: _Histograms
    noise: Noise
    blocks: Int[Array, ""]
    taps: Taps
    slopes: dict[str, Float[Array, "block point patch"]]
    columns: dict[str, Float[Array, "own point bin"]]
    response: Float[Array, "bin bin"]
    gain: Float[Array, "point 1"]

    def forward(self, change: Rows) -> _Histograms:
        """J: how the mean changes with the patches."""
        return self.gain * matmul(self._arriving(change), self.response)

    def adjoint(self, histograms: _Histograms) -> Rows:
        """J^T."""
        return self._pulls(matmul(self.gain * histograms, self.response.T))

    def quick_curvature(self) -> Callable[[Rows], Rows]:
        """About the product with J^T C^-1 J, by one filter in place of three.

        The weights are blurred and applied to the light as it arrives, before the response.
        """
        noise, spread = self.noise, self.response**2 / jnp.sum(self.response[0] ** 2)
        weight = self.gain * jnp.sqrt(matmul(noise.weight**2, spread.T))
        smooth, rough = (power / self._passed() for power in (noise.smooth, noise.rough))
        early = Noise(weight, noise.modes, smooth, rough, circulant(1 / rough))
        return lambda change: self._pulls(early.weighted(self._arriving(change)))

    def _passed(self) -> Float[Array, " frequency"]:
        """The share of the power that the response leaves."""
        return jnp.abs(jnp.fft.rfft(self.response[0])) ** 2

    def _arriving(self, change: Rows) -> _Histograms:
        def changed(block: Array) -> tuple[PerPair, Real]:
            slopes = _row(self.slopes, block)
            parts = {k: slope * _block(change[k], block) for k, slope in slopes.items()}
            none = jnp.zeros(self.taps.share.shape[1:], self.residual.dtype)
            light = sum((parts[k] for k in parts if k not in _POSITION), none)
            return light, sum(parts[k] for k in parts if k in _POSITION)

        return _arrivals(self.taps, changed, self.blocks, self.residual.shape[1])

    def _pulls(self, arrivals: _Histograms) -> Rows:
        flat = arrivals.ravel()

        def gathered(block: Array) -> list[PerPair]:
            return [flat.at[k].get(mode="promise_in_bounds") for k in _taps(self.taps, block)[:2]]

        def pulls(block: Array) -> Rows:
            early, late = unfused(gathered, block, block < self.blocks)
            share, slopes = _row((self.taps.share, self.slopes), block)
            moved, light = late - early, early + share * (late - early)
            return {k: _total(s * (moved if k in _POSITION else light)) for k, s in slopes.items()}

        return self._each_patch(pulls)

    def own_curvature(self) -> dict[tuple[str, str], Float[Array, " patch"]]:
        """About each patch's own block of J^T C^-1 J, for the pairs of fields that have one."""
        # The overlap of two blurred pulses that lie 0, 1, 2... bins apart.
        overlap = jnp.fft.irfft(self._passed() / self.noise.rough)
        weights = (self.gain * self.noise.weight).ravel()

        def gathered(block: Array) -> tuple[PerPair, PerPair]:
            early, late = (index[::_STRIDE] for index in _taps(self.taps, block)[:2])
            return (
                overlap[0] - overlap.at[late - early].get(mode="promise_in_bounds"),
                weights.at[late].get(mode="promise_in_bounds"),
            )

        def curvatures(block: Array) -> dict[tuple[str, str], Array]:
            apart, weight = unfused(gathered, block, block < self.blocks)
            share, slopes = _row(self.taps.share, block)[::_STRIDE], _row(self.slopes, block)
            energy = {True: 2 * apart, False: overlap[0] - 2 * share * (1 - share) * apart}
            slopes = {name: weight * slope[::_STRIDE] for name, slope in slopes.items()}
            return {
                (a, b): _STRIDE * _total(slopes[a] * slopes[b] * energy[a in _POSITION])
                for a, b in itertools.combinations_with_replacement(slopes, 2)
                if (a in _POSITION) == (b in _POSITION)
            }

        return self._each_patch(curvatures)

    def _each_patch(self, function: Callable[[Array], Any]) -> Any:
        return jax.tree.map(jnp.ravel, stacked(function, self.blocks, len(self.taps.share)))


def linearise(
    data: Measurement,
    patches: Patches,
    corrections: Corrections,
    fields: Sequence[str],
    cover: Float[Array, " patch"] | None = None,
    groups: int = 1,
    held: Mapping[str, Array] | None = None,
) -> Misfit:
    """The misfit of one group, for these `fields` of the patches and all of the `corrections`.

    Without the patches' `cover`, they cast no shadows. A correction that is `held` may get a column
    of zeros.
    """
    rig, length = data.sharing_legs(data.corrected(corrections)), len(patches.x) // BLOCK
    lit = (patches.brightness > 0).reshape(length, BLOCK).any(axis=1)
    blocks = jnp.max(lit * np.arange(1, length + 1, dtype=np.int32))
    visible = None if cover is None else Screen.of(patches, cover).visibility(rig)

    def some(block: Array) -> Patches:
        rows = (_block(values, block) for values in patches[:-2])
        return Patches._make([*rows, patches.pitch, patches.reflectance])

    def derivatives(block: Array) -> tuple[Taps, dict[str, PerPair]]:
        own = some(block)
        found = echoes(coated(own, corrections, data.distance), rig)
        taps = place(found.centre, found.spread, rig.bins)
        if visible is not None:
            seen = visible.reshape(-1, length, BLOCK)[:, block]
            taps = taps._replace(inside=taps.inside & seen)
        gap = (taps.late - taps.early).astype(np.int32).astype(found.light.dtype)

        def changed(**values: Any) -> Echoes:
            return echoes(coated(own._replace(**values), corrections, data.distance), rig)

        def slope(name: str) -> PerPair:
            value = getattr(own, name)
            change = _along(lambda v: changed(**{name: v}), value, 1 + 0 * value)
            moved = found.light * change.centre / jnp.maximum(gap, 1)
            return taps.inside * (moved if name in _POSITION else change.light)

        # A product is bound by reading these arrays, so the indices are kept as short as can be.
        short = np.min_scalar_type(data.counts.size - 1)
        kept = taps._replace(early=taps.early.astype(short), late=taps.late.astype(short))
        return kept, {name: slope(name) for name in dict.fromkeys((*fields, "brightness"))}

    taps, slopes = stacked(derivatives, blocks, length)
    response, gain = circulant(response_spectrum(rig)), rig.gain[:, None]

    def light(block: Array) -> PerPair:
        return _row(slopes["brightness"], block) * some(block).brightness

    arrived = _arrivals(taps, lambda block: (light(block), 0.0), blocks, rig.bins)

    def mean(changed: Corrections) -> _Histograms:
        rig = data.corrected(corrections | changed)
        return detected(_following_delays(arrived, rig) + data.room, rig)

    def optical_column(name: str) -> _Histograms:
        def log_light(block: Array, value: Array) -> PerPair:
            changed = corrections | {name: value}
            rig = data.sharing_legs(data.corrected(changed))
            return echoes(coated(some(block), changed, data.distance), rig).log_light

        def brighter(block: Array) -> tuple[PerPair, float]:
            value = corrections[name]
            return light(block) * _along(
                functools.partial(log_light, block), value, 1 + 0 * value
            ), 0.0

        needed = blocks * (1 - (held or {}).get(name, False))  # It costs a pass over every echo.
        return gain * matmul(_arrivals(taps, brighter, needed, rig.bins), response)

    def column(name: str) -> Float[Array, "own point bin"]:
        if FIELDS[name].optical:
            return optical_column(name)[None]
        # A point's own correction changes its own histogram alone, so one pass gives them all.
        value = corrections[name]
        changes = (
            jnp.eye(len(value), dtype=value.dtype)
            if FIELDS[name].shape
            else jnp.ones_like(value)[None]
        )
        return jax.vmap(lambda d: _along(lambda v: mean({name: v}), value, d))(changes)

    predicted = mean({})
    noise = measure_noise(data, predicted, groups)
    columns, kept = {name: column(name) for name in corrections}, {k: slopes[k] for k in fields}
    return Misfit(data.counts - predicted, noise, blocks, taps, kept, columns, response, gain)


def _arrivals(
    taps: Taps, echo: Callable[[Array], tuple[PerPair, Real]], blocks: Array, bins: int
) -> _Histograms:
    """The sum over so many blocks of each one's light, and of what it moves to its later bin."""
    return accumulated(
        lambda total, block, parts: added(total, _taps(taps, block), parts),
        lambda block: shared_out(_row(taps, block), *echo(block)),
        blocks,
        jnp.zeros((taps.share.shape[1], bins), taps.share.dtype),
    )


def _following_delays(arrivals: _Histograms, rig: Rig) -> _Histograms:
    """The same values, with the derivative that a change of each point's delay gives them."""
    later = (rig.delay - jax.lax.stop_gradient(rig.delay))[:, None] / rig.bin_seconds
    return arrivals + later * (jnp.roll(arrivals, 1, 1) - jnp.roll(arrivals, -1, 1)) / 2


def _row(arrays: Any, index: Array) -> Any:
    return jax.tree.map(lambda values: values.at[index].get(wrap_negative_indices=False), arrays)


def _block(values: Float[Array, " patch"], block: Array) -> Float[Array, " member"]:
    return jnp.asarray(_row(jnp.reshape(values, (-1, BLOCK)), block))


def _taps(taps: Taps, block: Array) -> Taps:
    early, late, *rest = _row(taps, block)
    return Taps(early.astype(np.uint32), late.astype(np.uint32), *rest)


def _total(values: PerPair) -> Float[Array, " patch"]:
    """The sum over the points. As a product, it needs no copy of its operands on a CPU."""
    return matmul(jnp.ones(len(values), values.dtype), values)


def _along(function: Callable[[Array], Any], value: Array, change: Array) -> Any:
    return jax.jvp(function, (value,), (change.astype(value.dtype),))[1]
