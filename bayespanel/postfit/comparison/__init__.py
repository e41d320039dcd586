"""Estimators, models and priors side by side."""
