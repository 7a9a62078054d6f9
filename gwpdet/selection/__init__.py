"""What the detectors select: P(det | θ), ξ(Λ), its cells and gradients, the model's error, and rates."""
