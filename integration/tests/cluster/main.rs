//! Tests that drive real `cluster` processes. They share one binary, and so one link step.

#[allow(dead_code)]
mod harness;
