"""Covariances as plain numbers: of one field or several, and of linear functionals of them."""
