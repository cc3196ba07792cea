"""Fits a surface and its rig to photons by Gauss-Newton steps, for stills and for video."""
