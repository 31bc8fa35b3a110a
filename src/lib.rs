//! A striped video server whose admitted streams do not stall.
