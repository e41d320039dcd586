"""Maximum likelihood, the posterior mode and NUTS, for any model that follows the protocol."""
