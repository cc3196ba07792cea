"""The exported page, in a headless browser with no network."""

import contextlib
import dataclasses
import io
import shutil

import numpy as np
import pytest
from PIL import Image
from playwright.sync_api import expect, sync_playwright

import slct_jax
from slct_jax._cli.main import main
from slct_jax._results.video import writing_video

MARKUP = "</script><img src=x onerror=alert(1)> $viewer & <!-- \u2028é"
X, Y, Z = np.linspace(-0.5, 0.5, 41), np.linspace(-0.3, 0.3, 25), np.linspace(0.4, 0.8, 21)


def plate(shift=0, **fields):
    """Leans away to the right, and reaches further right and up than left and down."""
    depth = np.full((41, 25), np.nan, np.float32)
    depth[14 + shift : 36 + shift, 9:23] = 0.6 + 0.25 * X[14:36, None]
    there, volume = np.isfinite(depth), np.zeros((41, 25, 21), np.float32)
    volume[30, 20, 5], volume[10, 4, 12] = 8, 2
    normal = np.broadcast_to(np.float32([0, 0, -1]), (41, 25, 3))
    maps = {"albedo": np.float32(3 * there), "depth": depth, "normal": normal}
    return slct_jax.Result(volume=volume, x=X, y=Y, z=Z, **maps, **fields)


@pytest.fixture(scope="module")
def browser():
    names = ("chromium", "chromium-browser", "google-chrome")
    if not (path := next(filter(None, map(shutil.which, names)), None)):
        pytest.skip("Chromium is not on the PATH")
    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=path, args=["--enable-unsafe-swiftshader"])


@contextlib.contextmanager
def opened(browser, path):
    with browser.new_context(offline=True, viewport={"width": 1300, "height": 800}) as context:
        page, faults = context.new_page(), []
        for event in ("pageerror", "dialog"):
            page.on(event, lambda fault: faults.append(fault))
        page.on("console", lambda line: line.type == "error" and faults.append(line.text))
        page.on("request", lambda sent: sent.url.startswith("http") and faults.append(sent.url))
        page.goto(path.as_uri())
        page.wait_for_selector("body[data-ready]", timeout=60_000)
        yield page
        assert not faults


def coloured(page, column=0):
    """Where the left 85 % of a 3-D view, which leaves out its scale, is green or blue."""
    pixels = np.int16(Image.open(io.BytesIO(page.locator(".surface").nth(column).screenshot())))
    return (pixels[..., 1] - pixels[..., 0] > 25)[:, : int(0.85 * pixels.shape[1])]


def hover(page, selector, x, y):
    page.locator(selector).first.scroll_into_view_if_needed()
    box = page.locator(selector).first.bounding_box()
    for _ in range(50):  # A 3-D view answers a frame after the pointer has moved.
        page.mouse.move(box["x"] + x + 2, box["y"] + y)
        page.mouse.move(box["x"] + x, box["y"] + y)
        page.wait_for_timeout(200)
        if lines := page.locator(f"{selector} .hovertext .line").all_text_contents():
            return {line.split()[0]: line.split()[1:] for line in lines}
    raise AssertionError("No values showed under the pointer.")


@pytest.mark.slow
def test_a_surface_is_drawn_upright_and_turns_and_tells_its_values(browser, tmp_path):
    slct_jax.export(plate(depth_sd=np.full((41, 25), 0.002)), tmp_path / "a.html")
    with opened(browser, tmp_path / "a.html") as page:
        page.select_option("#view", "front")
        page.wait_for_function(
            "() => document.querySelector('.surface').layout.scene.camera.eye.x == 0"
        )
        front = coloured(page)
        rows, columns = np.nonzero(front)
        first = hover(page, ".surface", columns.mean(), rows.mean())
        page.mouse.move(0, 0)
        page.wait_for_timeout(500)
        second = hover(page, ".surface", columns.mean() + 30, rows.mean() - 30)
        x, y, z = (np.array([float(values[k][0]) for values in (first, second)]) for k in "xyz")
        assert (x[1] > x[0], y[1] > y[0]) == (True, True)
        np.testing.assert_allclose(z, 0.6 + 0.25 * x, atol=1e-3)
        assert (first["z"][2:], float(first["albedo"][0])) == (["±", "2.00", "mm"], 3)
        page.mouse.down()
        page.mouse.move(700, 450, steps=4)
        page.mouse.up()
        page.mouse.move(0, 0)
        expect(page.locator("#view")).to_have_value("")
        assert (coloured(page) != front).sum() > 0.2 * front.sum()
        page.select_option("#colour", "depth_sd")
        expect(page.locator(".surface .cbtitle")).to_have_text("sd (mm)")
        assert coloured(page).sum() < 0.05 * front.sum()


@pytest.mark.slow
def test_slices_hold_the_volume(browser, tmp_path):
    slct_jax.export(plate(), tmp_path / "a.html")
    with opened(browser, tmp_path / "a.html") as page:

        def brightest():
            x, y, z = page.evaluate(
                "() => [...'xyz'].map(k => document.querySelector('.slice').data[0][k])"
            )
            row, column = np.unravel_index(np.argmax(z), np.shape(z))
            return x[column], y[row], np.max(z)

        assert brightest() == pytest.approx((X[30], Y[20], 8))
        page.get_by_label("Slice", exact=True).fill("12")
        expect(page.locator(".flat output")).to_have_text("0.640 m")
        assert brightest() == pytest.approx((X[10], Y[4], 2), rel=0.01)
        page.select_option(".flat select", label="y")
        assert brightest() == pytest.approx((X[30], Z[5], 8))
        page.select_option(".flat select", label="x")
        assert brightest() == pytest.approx((Z[5], Y[20], 8))
        assert float(hover(page, ".slice", 200, 200)["albedo"][0]) == 0
        expect(page.locator("#time")).to_be_hidden()
        assert page.locator("option[value=depth_sd]").is_disabled()


@pytest.mark.slow
def test_a_video_plays_beside_a_still_and_text_stays_text(browser, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    dark = dataclasses.replace(plate(), depth=np.full((41, 25), np.nan))
    with writing_video("film.h5") as add:
        for frame in (plate(-12), dark, plate(4)):
            add(frame)
    still = plate(notes=(MARKUP,), settings={"doubt": MARKUP, MARKUP: np.nan}, method=MARKUP)
    slct_jax.save_result(still, name := "<b>&amp;.h5")
    assert main(["export", "film.h5", name, "--out=a.html"]) == 0
    with opened(browser, tmp_path / "a.html") as page:
        assert page.locator("h1").all_text_contents() == ["film.h5", name]
        assert page.locator("li").all_text_contents() == [MARKUP]
        assert page.locator(".doubt:visible").text_content() == f"Doubtful: {MARKUP}"
        assert MARKUP in page.locator("dt").all_text_contents()
        assert page.locator("main img, main b").count() == 0
        places = []
        for frame in "012":
            page.fill("#frame", frame)
            expect(page.locator("#time output")).to_have_text(f"frame {frame}")
            places.append(np.nonzero(coloured(page))[1])
        assert (len(places[1]), places[2].mean() > places[0].mean() + 20) == (0, True)
        page.click("#play")
        expect(page.locator(".surface").first).to_contain_text("no surface found", timeout=20_000)


def test_a_page_that_cannot_be_made_is_refused_and_leaves_nothing(tmp_path):
    for results, name, words in (
        ({str(k): plate() for k in range(9)}, "a.html", "1 to 8 results"),
        ([], "a.html", "no frames"),
        ([plate(), dataclasses.replace(plate(), x=2 * X)], "a.html", "different pixels"),
        (["result.h5"], "a.html", "load_result"),
        ({"a": plate()}, "a.npz", "holds one result"),
    ):
        with pytest.raises(slct_jax.InputError, match=words):
            slct_jax.export(results, tmp_path / name)
    assert not list(tmp_path.iterdir())
