//! Tests that drive real `cluster` processes. They share one binary, and so one link step.

mod harness;

mod bad_input;
mod disk;
mod faults;
mod lifecycle;
mod logs;
mod resume;
mod shapes;
mod supervision;
mod traces;
