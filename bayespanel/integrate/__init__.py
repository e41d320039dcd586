"""The ways to integrate the latent terms out, and the planner that chooses one."""
