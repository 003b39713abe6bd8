"""Results in the forms that others read: the NDACC archive's, GROMORA's, and a page for a browser."""
