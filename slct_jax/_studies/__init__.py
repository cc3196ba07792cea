"""Many reconstructions at once: comparisons, parameter sweeps and tuning."""
