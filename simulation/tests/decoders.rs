//! Runs every fuzz target on seeded mutations of its examples. `MUTATIONS` says how many for each.

use dfs_simulation::decoders::{DECODERS, Decoder};
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

const DEFAULT_MUTATIONS: usize = 20_000;
const MAX_POOL: usize = 2000;
/// Variable-length integers at their limits, and what matters in text.
const SPLINTERS: [&[u8]; 12] = [
    b"\xfb\xff\xff",
    b"\xfc\xff\xff\xff\xff",
    b"\xfc\x00\x00\x00\x80",
    b"\xfd\xff\xff\xff\xff\xff\xff\xff\xff",
    b"\xfd\xff\xff\xff\xff\xff\xff\xff\x7f",
    b"\xfd\xfa\xff\xff\xff\xff\xff\xff\x7f",
    b"99999999999999999999",
    b"\\",
    b"\n",
    b" - ",
    b"\0",
    "\u{feff}é".as_bytes(),
];

fn mutate(input: &mut Vec<u8>, other: &[u8], rng: &mut SmallRng) {
    let at = rng.random_range(0..=input.len());
    let (one, some) = (at..input.len().min(at + 1), at..input.len().min(at + rng.random_range(0..8)));
    let (old, new): (_, Vec<u8>) = match rng.random_range(0..8) {
        0 => (one, vec![rng.random()]),
        1 | 2 => (one, vec![rng.random_range(0..6)]),
        3 => (one.clone(), input[one].iter().map(|byte| byte ^ 1 << rng.random_range(0..8)).collect()),
        4 => (one, SPLINTERS.choose(rng).unwrap().to_vec()),
        5 => (some, Vec::new()),
        // An empty list or option gains an element.
        6 => (one, [vec![1], vec![0; rng.random_range(0..24)]].concat()),
        _ => (at..input.len(), other[rng.random_range(0..=other.len())..].to_vec()),
    };
    input.splice(old, new);
}

fn fuzz(Decoder { name, run, examples }: &Decoder, mutations: usize) {
    let mut pool: Vec<_> = examples().into_iter().filter(|example| run(example)).collect();
    assert!(!pool.is_empty(), "{name} accepts none of its examples");
    let (mut rng, examples, mut refused) = (SmallRng::seed_from_u64(0), pool.len(), 0);
    for _ in 0..mutations {
        let [mut input, other] = [(); 2].map(|()| pool.choose(&mut rng).unwrap().clone());
        (0..rng.random_range(1..=3)).for_each(|_| mutate(&mut input, &other, &mut rng));
        let accepted = std::panic::catch_unwind(|| run(&input));
        if !accepted.unwrap_or_else(|_| panic!("{name} fails on b\"{}\"", input.escape_ascii())) {
            refused += 1;
        } else if pool.len() < examples + MAX_POOL {
            pool.push(input);
        } else {
            let replaced = rng.random_range(examples..pool.len());
            pool[replaced] = input;
        }
    }
    println!("{name}: {} accepted, {refused} refused", mutations - refused);
}

#[test]
fn no_decoder_panics_or_accepts_what_it_must_not() {
    let mutations = std::env::var("MUTATIONS").map_or(DEFAULT_MUTATIONS, |count| count.parse().unwrap());
    DECODERS.iter().for_each(|decoder| fuzz(decoder, mutations));
}
