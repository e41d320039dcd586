"""Tools for a fitted model."""
