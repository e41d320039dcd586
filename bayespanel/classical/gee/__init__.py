"""Generalised estimating equations for a binary outcome, arrays in and out."""
