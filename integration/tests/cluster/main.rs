//! Tests that drive real `cluster` processes. They share one binary, and so one link step.

mod harness;
mod seats;

mod api;
mod bad_input;
mod benchmarks;
mod byzantine;
mod commands;
mod deployment;
mod disk;
mod faults;
mod forgetting;
mod http;
mod library;
mod lifecycle;
mod logs;
mod membership;
mod resume;
mod shapes;
mod sim;
mod supervision;
mod traces;
mod trust;
