"""Global weights by conjugate gradients, and errors from small local solves."""
