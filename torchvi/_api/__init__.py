"""`solve` and `regret`: they check the arguments, and assemble the parts."""
