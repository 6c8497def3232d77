"""One module a verb: read labels, compute, label the result."""
