//! Tests that drive real `cluster` processes. They share one binary, and so one link step.

mod harness;
mod permits;

mod api;
mod bad_input;
mod benchmarks;
mod byzantine;
mod clients;
mod closed;
mod commands;
mod deployment;
mod disk;
mod explorer;
mod faults;
mod folders;
mod forgetting;
mod healing;
mod health;
mod http;
mod lateness;
mod library;
mod lifecycle;
mod logs;
mod machine;
mod membership;
mod output;
mod resume;
mod shapes;
mod sim;
mod studies;
mod supervision;
mod traces;
mod trust;
