"""The Jacobian of the MCP, which is factored (dense, blocks, sparse), or left to GMRES."""
