"""Hessian and Gauss-Newton diagonals."""
