"""Fits a surface to the histograms with all of equation 1: its cosines and its shadows."""
