//! Rebuild, scrub and rebalancing for Cadmus.
