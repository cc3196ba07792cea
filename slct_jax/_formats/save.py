"""Writes a capture in the format that its name asks for."""

from pathlib import Path

from slct_jax._base.errors import InputError
from slct_jax._base.files import PathLike, replacing
from slct_jax._capture.capture import Capture, check_capture
from slct_jax._formats.timers import write_tags
from slct_jax._formats.ytal_writer import write_ytal


def save_capture(capture: Capture, path: PathLike) -> None:
    """Writes y-tal's HDF5, with all that is known of the capture.

    A name that ends in .ptu gets PicoQuant's time tags instead, which hold no wall points.

    Example:
        >>> capture, _ = slct_jax.simulate(scan=8)
        >>> slct_jax.save_capture(capture, "capture.hdf5")
        >>> np.array_equal(slct_jax.load("capture.hdf5").histograms, capture.histograms)
        True
    """
    if Path(path).suffix.lower() != ".ptu":
        return write_ytal(check_capture(capture), path)
    if not check_capture(capture).is_grid or capture.start_seconds:
        raise InputError("Time tags need a grid whose time starts at 0; save this as .hdf5.")
    with replacing(path) as scratch:
        return write_tags(scratch, capture.histograms[:, ::-1].swapaxes(0, 1), capture.bin_seconds)
