//! What the actors run on.
