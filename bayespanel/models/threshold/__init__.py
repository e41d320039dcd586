"""Outcomes that are seen through thresholds of latent variables: one outcome, or a system."""
