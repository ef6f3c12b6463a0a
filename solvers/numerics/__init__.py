"""Numerical building blocks that know no model. Importing any of its modules imports numba."""
