"""Matrix-free linear algebra around a point."""
