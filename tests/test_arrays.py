"""One set of histograms, saved in the ways that people save theirs."""

import contextlib
import struct

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from physics import C, wall
from writers import CASES, save_plain, save_v5, save_v73

from slct_jax import Capture, InputError, load
from slct_jax._formats import assemble
from slct_jax._formats.matlab5 import read_matlab5

CUBE = np.random.default_rng(0).poisson(3, (4, 4, 40)).astype(float)
TABLE, POINTS = CUBE.reshape(16, 40), wall(1, 1, 4, 4).reshape(16, 3)
GEOMETRY = {"wall_size": 1, "bin_seconds": 2e-11}
SNAKE = np.stack([row[:: (-1) ** k] for k, row in enumerate(CUBE)])


def assert_cube(path, scale=1, **options):
    capture = load(path, **GEOMETRY | options)
    np.testing.assert_allclose(capture.histograms, CUBE * scale, rtol=1e-6)
    np.testing.assert_allclose(capture.sensor.reshape(16, 3), POINTS, atol=1e-9)


def lines(table, separator=",", style="{:g}"):
    return "".join(separator.join(map(style.format, row)) + "\n" for row in table)


@pytest.mark.parametrize("save", [save_v5, save_v73, save_plain])
@pytest.mark.parametrize(
    ("values", "options"),
    [
        (TABLE, {}),
        (TABLE.T, {}),
        (CUBE[:, :, None], {}),
        (CUBE[None, ..., None], {"time_axis": 3}),
        (CUBE[..., None] * [0.25, 0.25, 0.5], {}),
        (np.stack([CUBE, 0 * CUBE, 0 * CUBE]), {}),
        (SNAKE, {"serpentine": True}),
        (SNAKE.reshape(16, 40)[:, ::-1].T, {"serpentine": True, "reversed_time": True}),
    ],
)
def test_any_shape_of_array(values, options, save, tmp_path, monkeypatch):
    monkeypatch.setattr(assemble, "_SLAB_VALUES", 50)
    save(tmp_path / "a", {"counts": values, "times": np.arange(40.0), "grid": POINTS})
    assert_cube(tmp_path / "a", **options)


@pytest.mark.parametrize("name", ["meas", "measlr", "final_meas", "H", "data", "rect_data"])
def test_a_name_is_not_a_format(name, tmp_path):
    save_v5(tmp_path / "a", {name: CUBE, "delta_t": 0.006, "width": 1.0})
    assert_cube(tmp_path / "a")


def cells(shape):
    return np.fromiter(TABLE, object, 16).reshape(shape)


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize(
    "value",
    [
        cells((4, 4)),
        cells((1, 16)),
        scipy.sparse.csc_matrix(TABLE),
        {"operator": "AB", "scan": {"counts": CUBE, "empty": []}},
        np.array([(row, k) for k, row in enumerate(TABLE)], [("counts", "O"), ("number", "O")]),
    ],
)
def test_matlabs_containers(value, compressed, tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"note": "x", "run": value}, do_compression=compressed)
    assert_cube(tmp_path / "a.mat")


def test_matlab_7_3s_cells_and_sparse_matrices(tmp_path):
    sparse = scipy.sparse.csc_matrix(TABLE)
    with h5py.File(tmp_path / "a", "w", userblock_size=512) as file:
        members = [
            file.create_dataset(f"#refs#/{k}", data=row[None]) for k, row in enumerate(TABLE)
        ]
        file["cell"] = np.array([m.ref for m in members], h5py.ref_dtype).reshape(4, 4).T
        file.create_group("sparse").update(data=sparse.data, ir=sparse.indices, jc=sparse.indptr)
        file["sparse"].attrs["MATLAB_sparse"] = 16
    with (tmp_path / "a").open("r+b") as stream:
        stream.write(b"MATLAB 7.3")
    for name in ("cell", "sparse"):
        assert_cube(tmp_path / "a", variable=name)


def test_a_matlab_object_beside_the_counts_is_skipped(tmp_path):
    save_v5(tmp_path / "a", {"counts": CUBE})
    opaque = struct.pack("<4I2H4s2H4s", 6, 8, 17, 0, 1, 4, b"when", 1, 4, b"MCOS")
    whole = (tmp_path / "a").read_bytes()
    (tmp_path / "a").write_bytes(whole[:128] + struct.pack("<2I", 14, 32) + opaque + whole[128:])
    assert_cube(tmp_path / "a")


@pytest.mark.parametrize("kind", ["u1", "i2", "u4", "i8", "f4", "f8", "c16", "?"])
def test_matlab_5_is_read_as_scipy_reads_it(kind, tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"a": CUBE.astype(kind), "b": np.array([[3]], kind)})
    found, wanted = (
        read_matlab5((tmp_path / "a.mat").read_bytes()),
        scipy.io.loadmat(tmp_path / "a.mat"),
    )
    for name in "ab":
        np.testing.assert_array_equal(found[name], wanted[name])


def test_no_damaged_byte_of_a_matlab_file_crashes(tmp_path):
    variables = {
        "s": {"c": cells((16,))[:2], "m": scipy.sparse.eye(2).tocsc()},
        "a": CUBE[:2, :2, :8],
    }
    scipy.io.savemat(tmp_path / "a.mat", variables)
    whole, refused = (tmp_path / "a.mat").read_bytes(), 0
    for at in range(128, len(whole)):
        (tmp_path / "a.mat").write_bytes(whole[:at] + bytes([whole[at] ^ 0x5B]) + whole[at + 1 :])
        refused += 1
        with contextlib.suppress(InputError):
            refused -= isinstance(load(tmp_path / "a.mat", variable="a", **GEOMETRY), Capture)
    assert refused > 100


@pytest.mark.parametrize(
    ("text", "encoding", "scale"),
    [
        (lines(TABLE), "utf-8-sig", 1),
        (lines(TABLE, "\t").replace("\n", "\r\n"), "utf-16", 1),
        (lines(TABLE.T, "  ", "{:.3e}"), "utf-16-be", 1),
        (lines(TABLE / 2, ";").replace(".", ","), "utf-8", 0.5),
        (lines(TABLE / 2, " ").replace(".", ","), "utf-8", 0.5),
        (lines(TABLE / 2, ",", '"{:g}"').replace(".", ","), "utf-8", 0.5),
        ("Mesure n° 2, café\n# 20 ps\n" + "bin," * 40 + "\n" + lines(TABLE) + ",,\n", "cp1252", 1),
        ("," + lines([range(40)]) + lines(np.column_stack([range(16), TABLE])), "utf-8", 1),
        ("".join(f"p{k}," + lines([row]) for k, row in enumerate(TABLE)), "utf-8", 1),
        (lines(np.column_stack([0.02 * np.arange(40), TABLE.T])), "utf-8", 1),
    ],
    ids=lambda value: value if len(str(value)) < 10 else "",
)
def test_text_as_programs_write_it(text, encoding, scale, tmp_path):
    (tmp_path / "a").write_bytes(text.encode(encoding))
    assert_cube(tmp_path / "a", scale)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (lines(TABLE) + "1,2\n", "Line 17 has 2 values"),
        (lines(TABLE).replace(",", ",n/a,", 1), "Line 1 "),
        (lines(TABLE * 300, "\t", "{:,.0f}"), "decimals or thousands"),
        (lines(TABLE.T)[1:], "Line 1 "),
        ("#N/A" + lines(TABLE.T)[1:], "Line 1 "),
        (lines(TABLE[:15]), "--points"),
        (lines(TABLE[:, :36]), "--time_axis"),
        ("Dear reader,\nhello.\n", "numeric text"),
    ],
    ids=lambda value: value if len(value) < 25 else "",
)
def test_doubtful_text_is_refused(text, cause, tmp_path):
    (tmp_path / "a").write_text(text)
    with pytest.raises(InputError, match=cause):
        load(tmp_path / "a", **GEOMETRY)


@pytest.mark.parametrize("timed", [False, True])
def test_a_folder_is_read_in_the_order_of_its_numbers(timed, tmp_path):
    (tmp_path / "notes1.txt").write_text("second run")
    for k, row in enumerate(TABLE):
        table = np.column_stack([20 * np.arange(40), row])[:, 1 - timed :]
        (tmp_path / f"run2_point{k + 1}.csv").write_text("ps,counts\n" * timed + lines(table))
    assert_cube(tmp_path)
    (tmp_path / "run2_point7.csv").unlink()
    with pytest.raises(InputError, match="missing after run2_point6"):
        load(tmp_path, **GEOMETRY)


def test_listed_points_in_any_order_and_unit(tmp_path):
    order, path = np.random.default_rng(0).permutation(16), tmp_path / "points.csv"
    np.save(tmp_path / "a.npy", TABLE[order].T)
    for text in (
        lines(POINTS[order], style="{}"),
        lines(POINTS[order, :2].T, style="{}"),
        "y (mm);x (mm)\n" + lines(1e3 * POINTS[order, 1::-1], ";", "{}"),
    ):
        path.write_text(text)
        assert_cube(tmp_path / "a.npy", wall_size=None, points=path)
    path.write_text(lines(POINTS[:15]))
    with pytest.raises(InputError, match="15 points"):
        load(tmp_path / "a.npy", bin_seconds=2e-11, points=path)


def test_a_branch_in_the_socr_script_is_not_guessed(tmp_path):
    path = CASES["socr"][0](tmp_path, CUBE, save_v5)[0]
    script = "c=3e8; delta_t=1e-11;\nif fine, delta_t=2e-11;\nelse delta_t=3e-11; end\nby=.1; bz=.1"
    (tmp_path / "experimental_setup.m").write_text(script)
    with pytest.raises(InputError, match="`delta_t` is not set"):
        load(path)
    assert load(path, bin_seconds=2e-11).sensor[0, 0, 0] == pytest.approx(-0.6)


def test_stanfords_delays_are_removed_from_a_record_of_any_length(tmp_path):
    delays = np.arange(16).reshape(4, 4) + 5
    late = np.array([np.pad(row, (k, 30 - k)) for row, k in zip(TABLE, delays.flat, strict=True)])
    save_v5(tmp_path / "a", {"measlr": late.reshape(4, 4, -1), "tofgridlr": 20.0 * delays})
    found = load(tmp_path / "a", **GEOMETRY).histograms
    np.testing.assert_array_equal(found[..., :40], CUBE[::-1].swapaxes(0, 1))


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("shape", [(1, 40, 1, 4, 4), (3, 40, 2, 16), (40, 2, 16)])
def test_zaragoza_as_a_list_or_row_major_with_no_attribute(shape, reverse, tmp_path):
    data = np.broadcast_to(TABLE.T[:, None], (40, shape[-2] if shape[-1] == 16 else 1, 16))
    data = np.broadcast_to(data.reshape(shape[-3:] if shape[-1] == 16 else shape[1:]), shape)
    grid, far = POINTS[:, [0, 2, 1]].T, np.array([[0], [-1e3], [0]])
    arrays = {"data": data, "cameraGridPositions": grid, "laserGridPositions": grid}
    arrays |= {"cameraPosition": far, "laserPosition": far}
    arrays = {name: values.T if reverse else values for name, values in arrays.items()}
    save_plain(tmp_path / "a", arrays | {"deltaT": 0.5, "t0": 2000.0})
    found = load(tmp_path / "a").histograms[..., :39]
    np.testing.assert_allclose(found, CUBE[..., :39] * data.size / CUBE.size, atol=0.1)


def test_wisconsins_centimetres_show_in_whichever_device_scans(tmp_path):
    fields = {"data": CUBE.reshape(1, 16, 40), "laserPos": [[0.0, 0, 0]], "cameraPos": 100 * POINTS}
    fields |= {"laserNorm": [[0.0, 0, 1]], "deltat": 10.0, "t0": 200.0}
    fields |= {"laserOrigin": [[0.0, 0, 90]], "cameraOrigin": [[0.0, 0, 90]]}
    scipy.io.savemat(tmp_path / "a.mat", {"dataset": fields})
    capture = load(tmp_path / "a.mat")
    assert (capture.sensor.max(), capture.bin_seconds * C) == pytest.approx((0.5, 0.1))


def log_rows(kind, table):
    return [",".join([f"{kind}{k:03}", *map(str, row)]) for k, row in enumerate(table)]


@pytest.mark.parametrize("mark", ["#", ""])
@pytest.mark.parametrize("frames", [1, 4])
def test_a_sensors_log_is_read_by_its_tags(mark, frames, tmp_path):
    counts = np.random.default_rng(0).poisson(9, (frames, 16, 64))
    lines = ["sep=,", f"{mark}CONFIG,period,iterations", f"{mark}CONFIG,33,1800"]
    for frame in counts:
        lines += [f"{mark}PIXEL,noise,distance", *log_rows(f"{mark}PIXEL", frame[:, :2])]
        lines += log_rows(f"{mark}RAW", frame)
    (tmp_path / "a.csv").write_text("\n".join(lines))
    capture = load(tmp_path / "a.csv", wall_size=1, bin_seconds=1e-10, time_axis=1)
    np.testing.assert_array_equal(capture.histograms.reshape(16, -1), counts.sum(axis=0))


@pytest.mark.parametrize(
    ("title", "row"),
    [
        ("x,y,name", "{x},{y},P{k}"),
        ("", "{x},{y},ok"),
        ("x;state;y", "{x};on the wall;{y}"),
        ("id,zone,x,y,remark", "p{k},left,{x},{y},{remark}"),
        ("x y remark", "{x} {y} {remark}"),
    ],
)
def test_columns_of_text_among_the_points_are_left_out(title, row, tmp_path):
    points = np.random.default_rng(0).uniform(-0.5, 0.5, (12, 2)).round(4)
    remarks = {3: "moved by 2 mm", 8: "dim"}
    rows = [row.format(k=k, x=x, y=y, remark=remarks.get(k, "")) for k, (x, y) in enumerate(points)]
    (tmp_path / "points.csv").write_text("\n".join([title, *rows]))
    np.save(tmp_path / "a.npy", np.ones((12, 32)))
    capture = load(tmp_path / "a.npy", points=tmp_path / "points.csv", bin_seconds=1e-10)
    np.testing.assert_array_equal(capture.sensor[:, :2], points)
