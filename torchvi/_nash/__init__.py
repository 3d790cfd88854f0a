"""Solves a game whose players move at once: prepares it, runs a method, and keeps it for more."""
