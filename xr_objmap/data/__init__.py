"""From a Dataset to a problem in plain arrays, and from a solution back to a Dataset."""
