"""Adding probabilities to a user's table, chunk by chunk, through either front door."""
