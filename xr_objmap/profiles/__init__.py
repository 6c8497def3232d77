"""Fields in three dimensions, mapped through the vertical modes (EOFs) of casts."""
