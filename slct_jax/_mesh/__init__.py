"""Closed surfaces of quads, drawn from a signed distance on voxels."""
