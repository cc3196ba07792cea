"""Follows moving surfaces from frame to frame, and pools their photons along the way."""
