//! How far a long command has come. It shows only on a terminal, and leaves nothing behind.

use crate::output::printable;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use std::time::Duration;

const TICK: Duration = Duration::from_millis(200);

pub struct Progress(ProgressBar);

impl Progress {
    pub fn new(message: &str) -> Self {
        let progress = Self(ProgressBar::no_length().with_finish(ProgressFinish::AndClear));
        progress.show(0, 0, message);
        if !progress.0.is_hidden() {
            progress.0.enable_steady_tick(TICK);
        }
        progress
    }

    /// A total of 0 is one that is not known.
    pub fn show(&self, done: u64, total: u64, message: &str) {
        let template = if total == 0 { "{spinner} {wide_msg}" } else { "{bar:24} {percent:>3}%  {wide_msg}" };
        self.0.set_style(ProgressStyle::with_template(template).expect("the templates are valid"));
        self.0.set_length(total);
        self.0.set_position(done);
        self.0.set_message(printable(message));
    }
}
