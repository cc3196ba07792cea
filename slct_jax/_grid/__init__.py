"""Chooses the pixels and the depth window, from a coarse reconstruction of everything."""
