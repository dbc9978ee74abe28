"""Lightning, Fabric and transformers on `Peers`. They need the `integrations` extra."""
