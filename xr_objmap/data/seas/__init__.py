"""The sea's shape as users give it: masks, bathymetries, the global shoreline, and fields to follow."""
