"""Binary and ordered outcomes that are thresholds of one latent utility."""
