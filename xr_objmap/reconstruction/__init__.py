"""One field estimated from another's network, by principal component regression."""
