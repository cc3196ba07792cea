"""Cleans histograms, and measures their photon scale, ambient light, noise and sharpness."""
