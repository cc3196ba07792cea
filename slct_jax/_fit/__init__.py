"""The surface fit: one energy for the surface and the rig, and its descent."""
