"""What `tune` gains over the automatic weights."""

import slct_jax
from experiments._report import Panel, gallery, save, scores
from experiments._setup import Setup, run


def main(setup: Setup) -> None:
    """Tunes without the reference, then scores against it."""
    capture, reference = setup.scene("relief")
    problem = slct_jax.prepare(setup.sparse(capture), **setup.options)
    tuning = slct_jax.tune(problem, steps=2) if setup.quick else slct_jax.tune(problem)
    rows, line = [], [Panel.of("reference", reference)]
    for name, params, loss in (
        ("automatic", slct_jax.Params(), tuning.losses[0]),
        ("tuned", tuning.params, tuning.losses.min()),
    ):
        result = slct_jax.solve(problem, params)
        scored = scores(result, reference)
        rows.append({"weights": name, "held_out_residual": loss, **scored, **params._asdict()})
        line.append(Panel.of(name, result, scored))
    save(setup.out / "tuning", rows, gallery([line]))


if __name__ == "__main__":
    run(main)
