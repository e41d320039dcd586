"""Whether a model fits: predictive checks, and tests of selectivity."""
