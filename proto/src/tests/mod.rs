//! Tests of the rules that need no actors.
