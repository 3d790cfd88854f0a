"""The methods that the loop drives."""
