"""The population-averaged model of a binary outcome."""
