"""An outcome that is seen only when a unit responds, modelled jointly with the response."""
