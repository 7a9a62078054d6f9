"""Draws that stand in for found injections, their weights under other populations, and other codes' layouts."""
