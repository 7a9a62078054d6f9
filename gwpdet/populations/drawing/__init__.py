"""The machinery for drawing binaries from a population: fixed points, importance weights and their adaptation."""
