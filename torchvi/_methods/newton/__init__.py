"""Newton's methods for the MCP: interior point, active set, the fallbacks, and their order."""
