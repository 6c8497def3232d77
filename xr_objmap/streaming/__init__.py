"""Records larger than memory: a sample gives the model, and tasks read the rest a span at a time."""
