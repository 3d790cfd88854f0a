"""The MCP with its Jacobian, which is factored as dense, in blocks or as sparse, or left to GMRES."""
