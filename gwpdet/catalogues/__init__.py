"""A simulation's binaries: their histories, their sensitive volumes and their totals."""
