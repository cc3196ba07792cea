"""Finds the walls, floor and ceiling around the objects, and takes their light away."""
