"""Builds the transport operator and the time filter for a scan and a box of voxels."""
