"""Users' files, CSV and Arrow, in chunks."""
