"""Equations laid on a panel: their rows, columns and lags."""
