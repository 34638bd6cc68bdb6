//! Tests on real processes and real mounts, in one binary so that it is linked once.

mod bad_input;
mod bad_paths;
mod bench;
mod commands;
mod conformance;
mod direct;
mod end_to_end;
mod failures;
mod faults;
mod gateway;
mod healing;
mod homes;
mod hosts;
mod model;
mod mounting;
mod outages;
mod packaging;
mod packing;
mod people;
mod policies;
mod protocol;
mod recovery;
mod rights;
mod sheets;
mod space;
mod trust;
mod unmounted;

/// Makes two tests of each function that takes a mount's options: one for each mode.
#[macro_export]
macro_rules! in_both_modes {
    ($($test:ident),* $(,)?) => {
        $(mod $test {
            #[test]
            fn by_default() {
                super::$test("");
            }

            #[test]
            fn with_writeback() {
                super::$test("writeback");
            }
        })*
    };
}
