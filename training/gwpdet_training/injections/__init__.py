"""Real injections: reading them, and reweighting them to other populations."""
