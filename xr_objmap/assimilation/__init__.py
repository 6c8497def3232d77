"""Fields that evolve: the Kalman filter, its smoother and representers."""
