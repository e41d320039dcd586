"""Starting values for a search or a sampler. Begin reading at `pooled.pooled_start`."""
