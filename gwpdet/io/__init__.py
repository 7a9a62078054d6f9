"""Users' files, read and written in chunks."""
