"""What users store. Each format has a version, and keys of its own that no rename can change."""
