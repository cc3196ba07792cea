"""Joins the cleaned histograms, the grid and an operator into what a solver takes."""
