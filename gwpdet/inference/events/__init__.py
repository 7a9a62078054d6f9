"""Events and their posterior samples: the files that hold them, their priors, and which of them belong in a fit."""
