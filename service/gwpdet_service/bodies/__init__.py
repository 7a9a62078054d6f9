"""Request bodies in, and answers out, in JSON, CSV and Arrow."""
