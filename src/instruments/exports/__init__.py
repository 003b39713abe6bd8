"""Results in formats that others read: those of the NDACC archive and of GROMORA, and an HTML page."""
