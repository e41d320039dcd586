"""Unit effects, states, factors and shocks, and how the first wave begins."""
