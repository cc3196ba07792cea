"""Algorithm 1 of the paper as pure JAX functions, and the loop that composes them."""
