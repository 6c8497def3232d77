"""From xarray to plain arrays and back."""
