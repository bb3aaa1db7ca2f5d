//! Tests that drive real `cluster` processes. They share one binary, and so one link step.

mod harness;

mod bad_input;
mod faults;
mod lifecycle;
mod resume;
mod shapes;
mod traces;
