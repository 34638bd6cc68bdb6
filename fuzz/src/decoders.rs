//! The first byte of an input chooses the decoder, unless `DECODER` names one.

#![no_main]

use dfs_simulation::decoders::{DECODERS, Decoder};
use std::sync::LazyLock;

static CHOSEN: LazyLock<Option<&Decoder>> = LazyLock::new(|| {
    let name = std::env::var("DECODER").ok()?;
    let names: Vec<_> = DECODERS.iter().map(|decoder| decoder.name).collect();
    Some(DECODERS.iter().find(|decoder| decoder.name == name).unwrap_or_else(|| panic!("choose one of {names:?}")))
});

/// Puts the accepted examples where `cargo fuzz` keeps its corpus.
fn seed_corpus() -> std::io::Result<()> {
    let corpus = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus/decoders");
    std::fs::create_dir_all(&corpus)?;
    for (choice, decoder) in DECODERS.iter().enumerate() {
        let examples = (decoder.examples)().into_iter().filter(|example| (decoder.run)(example));
        for (number, example) in examples.enumerate() {
            std::fs::write(corpus.join(format!("{}-{number}", decoder.name)), [vec![choice as u8], example].concat())?;
        }
    }
    Ok(())
}

libfuzzer_sys::fuzz_target!(init: seed_corpus().expect("the corpus can be written"), |input: &[u8]| {
    if let Some((&choice, input)) = input.split_first() {
        (CHOSEN.unwrap_or(&DECODERS[usize::from(choice) % DECODERS.len()]).run)(input);
    }
});
