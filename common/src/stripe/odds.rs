//! The chances that a stripe is lost, and that it can be read, when its shards fail independently.

use super::Code;

/// For each count, the chance that exactly so many of the events happen.
fn counts(chances: impl Iterator<Item = f64>) -> Vec<f64> {
    let mut exactly = vec![1.0];
    for chance in chances {
        exactly.push(0.0);
        for count in (0..exactly.len()).rev() {
            let one_fewer = count.checked_sub(1).map_or(0.0, |fewer| exactly[fewer]);
            exactly[count] = exactly[count] * (1.0 - chance) + one_fewer * chance;
        }
    }
    exactly
}

/// That more than m shards are out, given the chance of that for each.
pub fn too_many_out(code: Code, chances: impl Iterator<Item = f64>) -> f64 {
    counts(chances).into_iter().skip(code.parity() + 1).sum()
}
