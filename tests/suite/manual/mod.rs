//! Runs what the manual and the example files show, so that they cannot drift from the program.

mod alerts;
mod examples;
mod first_run;
mod kubernetes;
mod markdown;
mod recipes;
mod shell;
