"""The method of Callister, Essick & Holz, and their published network."""
