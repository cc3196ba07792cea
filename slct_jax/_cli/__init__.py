"""The `slct` command. JAX and Matplotlib are imported inside the commands that need them."""
