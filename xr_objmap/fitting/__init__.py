"""Finding the unknown parameters of a covariance from a table of observations."""
