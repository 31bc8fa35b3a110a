//! Container indexers and the HLS packager of Cadmus.
