"""The paper's experiments and our benchmarks. Run one as `python -m experiments.NAME`."""
