"""A model as a PyMC graph, with its latent variables or with them integrated out."""
