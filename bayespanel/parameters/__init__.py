"""Parameters, their priors, and the linear index that most of them belong to."""
