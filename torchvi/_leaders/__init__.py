"""Games with leaders, as programs with complementarity constraints (MPECs). Start with `search`."""
