import csv
import subprocess
import sys

import numpy as np
import pytest
from PIL import Image

import slct_jax
from slct_jax._cli.main import COMMANDS, main
from slct_jax._methods.registry import METHODS


@pytest.fixture(autouse=True)
def folder(small, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    slct_jax.save_capture(small[0], "a.hdf5")
    return tmp_path


def test_reconstruct_then_export(folder, small, capsys):
    assert main(["reconstruct", "a.hdf5", "--resolution=32", "--lam", "0.2"]) == 0
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines()] == [
        "read",
        "found",
        "chose",
        "fit",
        "wrote",
    ]
    result = slct_jax.load_result("result.h5")
    assert result.settings["lam"] == 0.2
    assert slct_jax.metrics.depth_error(result.depth, small[1].depth) < 0.004
    assert main(["export", "result.h5", "--out=mesh.ply"]) == 0
    assert sorted(path.name for path in folder.iterdir()) == [
        "a.hdf5",
        "mesh.ply",
        "result.h5",
        "result.png",
    ]


def test_one_bad_file_does_not_stop_the_others(folder, capsys):
    (folder / "bad.mat").write_text("not a capture")
    assert main(["reconstruct", "a.hdf5", "bad.mat", "a.hdf5", "--resolution=32"]) == 1
    assert sorted(path.name for path in folder.glob("results/*.h5")) == [
        "a_result.h5",
        "a_result2.h5",
    ]
    assert capsys.readouterr().err.startswith("slct: bad.mat: ")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("rebuild a.hdf5", "choose one of"),
        ("reconstruct", "Give a capture"),
        ("reconstruct b.hdf5", "No such file"),
        ("reconstruct a.hdf5 --out=a.hdf5", "replace the input"),
        ("reconstruct a.hdf5 --out=nowhere/a.h5", "does not exist"),
        ("reconstruct a.hdf5 --out=a.png", "picture"),
        ("reconstruct a.hdf5 --lamda=1", "Did you mean"),
        ("reconstruct a.hdf5 --lam=-1", "at least 0"),
        ("reconstruct a.hdf5 --lam=much", "give a number"),
        ("reconstruct a.hdf5 --snr=1", "not a parameter"),
        ("reconstruct a.hdf5 --scan=9", "from 2 to 8"),
        ("reconstruct a.hdf5 --depth=1", "near,far"),
        ("reconstruct a.hdf5 --bin_ps=4 --bin_path_mm=1", "one of them"),
        ("convert a.hdf5 --out=./a.hdf5", "replace the input"),
        ("info a.hdf5 --plot=a.doc", "suffix"),
        ("export a.hdf5 --out=a.ply", "not a result"),
        ("sweep a.hdf5 --lam=1", "several values"),
        ("sweep a.hdf5 --lam=0:1:3:log", "first:last:count"),
        ("compare a.hdf5 --methods=lct,magic", "choose one of"),
        ("simulate --albedo=a.hdf5", "damaged"),
    ],
)
def test_a_refusal_is_one_line_and_writes_nothing(line, cause, folder, capsys):
    before = (folder / "a.hdf5").read_bytes()
    assert main(line.split()) == 1
    (message,) = capsys.readouterr().err.splitlines()
    assert cause in message
    assert [path.read_bytes() for path in folder.iterdir()] == [before]


def test_an_interruption_is_one_line(monkeypatch, folder, capsys):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr("h5py.File.create_dataset", interrupt)
    assert main(["convert", "a.hdf5"]) == 130
    assert "Interrupted" in capsys.readouterr().err
    assert [path.name for path in folder.iterdir()] == ["a.hdf5"]


@pytest.mark.parametrize("name", COMMANDS)
def test_help_fits_on_a_screen(name, capsys):
    assert main([name, "--help"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) <= 24
    assert max(map(len, lines)) <= 90


def test_help_names_every_method(capsys):
    main(["reconstruct", "--help"])
    assert set(METHODS) <= set(capsys.readouterr().out.replace(",", " ").split())


def test_help_and_info_need_no_jax():
    program = (
        "import sys; from slct_jax._cli.main import main; main(['reconstruct', '--help']); "
        "main(['info', 'a.hdf5']); assert 'jax' not in sys.modules"
    )
    printed = subprocess.run(
        [sys.executable, "-c", program], check=True, capture_output=True, text=True
    ).stdout
    assert "128 bins of 60 ps (18 mm of path" in printed


def test_convert_a_bare_array_and_plot_it(folder, small):
    np.save("b.npy", small[0].histograms)
    assert main(["convert", "b.npy", "--wall_size=2", "--bin_path_mm=3", "--out=b.hdf5"]) == 0
    capture = slct_jax.load("b.hdf5")
    assert (capture.bin_seconds * 1e12, capture.sensor.max()) == pytest.approx(
        (10.007, 1), rel=1e-4
    )
    assert main(["info", "b.hdf5", "--plot=b.png"]) == 0
    assert (folder / "b.png").stat().st_size > 10_000


def test_a_picture_is_simulated_upright():
    image = np.zeros((16, 16), np.uint8)
    image[:4, :8] = 255  # The top left.
    Image.fromarray(image).save("albedo.png")
    np.save("depth.npy", np.full((4, 4), 0.5))
    assert (
        main(
            [
                "simulate",
                "--depth_map=depth.npy",
                "--albedo=albedo.png",
                "--resolution=16",
                "--scan=4",
            ]
        )
        == 0
    )
    lit = np.argwhere(slct_jax.load_result("capture_truth.h5").albedo)
    assert [lit.min(axis=0).tolist(), lit.max(axis=0).tolist()] == [[0, 12], [7, 15]]


def test_compare_scores_against_the_truth_beside_the_capture(folder, small):
    slct_jax.save_result(small[1], "a_truth.h5")
    assert main(["compare", "a.hdf5", "--methods=slct,lct", "--resolution=32"]) == 0
    with (folder / "compare.csv").open() as stream:
        psnr = {row["method"]: float(row["psnr"]) for row in csv.DictReader(stream)}
    assert psnr["slct"] > psnr["lct"] + 1
    assert (folder / "compare.png").stat().st_size > 10_000
