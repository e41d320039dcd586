"""The engine: equations with families, which share latent terms."""
