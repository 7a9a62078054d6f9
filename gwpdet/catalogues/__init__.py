"""Adding probabilities to a user's table, chunk by chunk, in process or by a service."""
