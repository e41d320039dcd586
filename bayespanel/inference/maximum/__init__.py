"""Finding the maximum of a likelihood or a posterior."""
