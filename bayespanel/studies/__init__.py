"""Work that refits a model many times: simulation studies, the bootstrap and calibration."""
