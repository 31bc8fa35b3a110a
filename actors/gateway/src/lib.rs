//! The HTTP gateway and web page of Cadmus.
