"""Which of its two forms a graph takes. Both give the same answer on any device.

A CPU is fastest on small blocks, one after another, that stay in its cache. A GPU or a TPU would
spend its time on starting them, so it gets whole arrays.
"""

import jax

_ACCELERATOR_VALUES = 2**25  # An array of a block holds at most so many, which bounds the memory.


def platform() -> str:
    """That of the device on which JAX now computes, such as "cpu" or "gpu"."""
    chosen = jax.config.values["jax_default_device"] or jax.default_backend()
    return str(getattr(chosen, "platform", chosen))


def on_accelerator() -> bool:
    """Whether graphs are now traced for a GPU or a TPU."""
    return platform() != "cpu"


def at_once(members: int, values: int, on_cpu: int = 1) -> int:
    """How many of these members go into one block, if each takes arrays of so many values."""
    if not on_accelerator():
        return min(on_cpu, members)
    blocks = -(-members // max(_ACCELERATOR_VALUES // values, 1))
    return -(-members // blocks)
