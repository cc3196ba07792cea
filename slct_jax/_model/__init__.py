"""The model of an experiment, in pure JAX: a surface and a rig give photons."""
