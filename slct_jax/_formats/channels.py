"""Chooses one of a timer's channels. Their delays differ, so they are never summed."""

from collections.abc import Mapping

from slct_jax._base.errors import InputError

_STRAY = 0.01  # Of the photons. Other channels with fewer than this are crosstalk.


class ChannelError(InputError):
    """Several `channels` hold photons, and none was chosen."""

    channels: tuple[int, ...] = ()


def is_crosstalk(others: float, photons: float) -> bool:
    """Whether the other channels hold too few of all the photons to be in use."""
    return others <= max(_STRAY * photons, 1 / _STRAY)


def several_channels(channels: list[int]) -> ChannelError:
    """The refusal."""
    used = ", ".join(map(str, channels))
    error = ChannelError(f"Channels {used} hold photons; choose one with --channel.")
    error.channels = tuple(channels)
    return error


def chosen_channel(photons: Mapping[int, float], channel: int | None) -> int:
    """The user's channel, or else the only one in use, from the photons of each."""
    if channel is None:
        channel, total = max(photons, key=photons.__getitem__), sum(photons.values())
        if total - photons[channel] > _STRAY * total:
            raise several_channels([number for number, count in photons.items() if count])
    if channel not in photons:
        raise InputError(f"Its channels are {', '.join(map(str, photons))}; give one as --channel.")
    return channel
