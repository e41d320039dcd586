"""Comparisons, predictive checks and their plots."""
