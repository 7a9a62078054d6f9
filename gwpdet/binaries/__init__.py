"""From users' names and units to one validated table, and the angles that they left out."""
