"""Numba numerics: arrays in, arrays out, and no knowledge of models."""
