"""Local kriging in overlapping tiles, each with a halo that is grown until it meets the tolerance."""
