"""The paper's four stages of post-processing, for LCT, DLCT and SLCT on the full scan."""

from jaxtyping import Array, Float

import slct_jax
from experiments._report import Panel, gallery, save
from experiments._setup import Setup, run
from slct_jax import metrics


def stages(volume: Float[Array, "x y z"]) -> dict[str, Float[Array, "x y"]]:
    """Each stage adds to the one before."""
    front = volume.max(axis=-1)
    truncated = metrics.truncate(front)
    return {
        "none": metrics.truncate(front, 1.0),
        "truncated": truncated,
        "thresholded": metrics.threshold(truncated),
        "smoothed": metrics.smooth(metrics.threshold(truncated)),
    }


def main(setup: Setup) -> None:
    """Scores every stage against the reference at its last stage."""
    capture, reference = setup.scene("chart")
    capture = setup.sparse(capture) if setup.quick else capture
    wanted, rows, lines = metrics.front_view(reference.volume), [], []
    for method in setup.methods("lct", "dlct", "slct"):
        result, line = slct_jax.reconstruct(capture, method, **setup.options), []
        for stage, image in stages(result.volume).items():
            psnr, ssim = (float(score(image, wanted)) for score in (metrics.psnr, metrics.ssim))
            rows.append({"method": method, "stage": stage, "psnr": psnr, "ssim": ssim})
            line.append(Panel(f"{method}, {stage}\n{psnr:.1f} dB, SSIM {ssim:.2f}", image, result))
        lines.append(line)
    save(setup.out / "postprocessing", rows, gallery(lines))


if __name__ == "__main__":
    run(main)
