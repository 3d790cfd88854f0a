"""The public functions: they check the arguments, and assemble the parts."""
