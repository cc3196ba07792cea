"""The `NLOSDATA` struct of Ahn 2019."""

from slct_jax._formats.container import Container
from slct_jax._formats.options import ReadOptions
from slct_jax._formats.scan import Points, Scan, shaped


def read_ahn(file: Container, _: ReadOptions) -> Scan | None:
    """(x, y, time) if confocal, else (laser, sensor, time). The wall is at z = `target_dist`."""
    if not file.has("NLOSDATA/transient"):
        return None
    data = file.variable("NLOSDATA/transient").with_axes(3)

    def points(name: str, shape: tuple[int, ...]) -> Points:
        stored = shaped(name, file.array(f"NLOSDATA/{name}"), shape)
        return stored * [1, 1, -1] + [0, 0, file.number("NLOSDATA/target_dist")]

    confocal = file.number("NLOSDATA/is_confocal")
    return Scan(
        source="Ahn NLOSDATA .mat",
        data=data,
        sensor=points("l", data.shape[:2]) if confocal else points("s", data.shape[1:2]),
        laser=None if confocal else points("l", data.shape[:1])[:, None],
        step=file.number("NLOSDATA/delta"),
        start=float(file.array("NLOSDATA/times").flat[0]),
    )
