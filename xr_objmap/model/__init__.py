"""What a user writes: covariances, noise and means, with their units."""
