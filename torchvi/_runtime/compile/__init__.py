"""Traces a step with torch's own tools, and builds a native loop from it."""
