"""What the detectors select: probabilities, efficiencies, sensitive volumes and mock catalogues."""
