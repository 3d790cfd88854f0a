"""Dense LU, sparse LU and GMRES behind one interface."""
