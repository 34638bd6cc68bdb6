//! The document under changes of its file, and under updates that no browser would send.

use dfs_sheet::{Author, Base, Comparison, Csv, Document, Hints, Rejected};
use rand::rngs::SmallRng;
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};
use yrs::updates::decoder::Decode;
use yrs::{Any, Array, Doc, Map, Transact, Update};

fn csv(text: &str) -> Csv {
    Csv::read(text.as_bytes(), &Hints::default()).unwrap()
}

/// A document, its file, and a browser that has every update.
struct Bench {
    document: Document,
    base: Base,
    browser: Doc,
}

impl Bench {
    fn new(text: &str) -> Self {
        let (mut document, import) = (Document::default(), Document::import(&csv(text)));
        document.replay(&import, Author::Other).unwrap();
        let bench = Self { base: Base::of_saved(csv(text), &document.table()).unwrap(), document, browser: Doc::new() };
        bench.hear(&import);
        bench
    }

    fn hear(&self, update: &[u8]) {
        self.browser.transact_mut().apply_update(Update::decode_v1(update).unwrap()).unwrap();
    }

    fn update(&self, map: &str, key: &str, value: impl Into<Any>) -> Vec<u8> {
        let (map, mut txn) = (self.browser.get_or_insert_map(map), self.browser.transact_mut());
        map.insert(&mut txn, key, value.into());
        txn.encode_update_v1()
    }

    fn edit(&mut self, key: &str, cell: &str) {
        self.document.accept(&self.update("cells", key, cell), 0).unwrap();
    }

    fn change_file(&mut self, text: &str) {
        let (update, _, base) = self.document.merge(Comparison::new(&self.base, csv(text)), 0);
        self.hear(&update);
        self.base = Base::from_bytes(&base.to_bytes()).unwrap();
    }

    fn save(&mut self) -> String {
        self.base = self.base.render(&self.document.table()).unwrap().base;
        String::from_utf8(self.base.csv().to_bytes()).unwrap()
    }

    fn conflicts(&self) -> u32 {
        self.browser.get_or_insert_map("conflicts").len(&self.browser.transact())
    }
}

const STOCK: &str = "item,count,note\nbolt,10,\nnut,20,\nscrew,30,\n";

#[test]
fn an_unsaved_edit_stays_with_its_cell_whatever_happens_to_the_file() {
    for (theirs, merged) in [
        ("item,count,note\nscrew,30,\nnut,20,\nbolt,10,\n", "item,count,note\nscrew,30,\nnut,20,low\nbolt,10,\n"),
        ("item,count,note\nnail,5,\nnut,21,\n", "item,count,note\nnail,5,\nnut,21,low\n"),
        ("item,count,note\nbolt,10,\nnuts,20,\n", "item,count,note\nbolt,10,\nnuts,20,low\n"),
        ("note,item,count\n,bolt,10\n,nut,20\n", "note,item,count\n,bolt,10\nlow,nut,20\n"),
        ("id,item,count,note\n1,bolt,10,\n2,nut,20,\n", "id,item,count,note\n1,bolt,10,\n2,nut,20,low\n"),
        ("item,note\nbolt,\nnut,\n", "item,note\nbolt,\nnut,low\n"),
        ("Stock\n\nitem;count;note\r\nnut;20;\r\n", "Stock\n\nitem;count;note\r\nnut;20;low\r\n"),
    ] {
        let mut bench = Bench::new(STOCK);
        bench.edit("2:2", "'low");
        bench.change_file(theirs);
        assert_eq!((bench.save().as_str(), bench.conflicts()), (merged, 0));
    }
}

#[test]
fn an_edit_that_the_file_overwrites_or_drops_becomes_a_conflict() {
    for theirs in
        ["item,count,note\nbolt,10,\nnut,20,full\n", "item,count,note\nbolt,10,\nnail,5,\n", "item,count\nnut,20\n"]
    {
        let mut bench = Bench::new(STOCK);
        bench.edit("2:2", "'low");
        bench.change_file(theirs);
        assert_eq!((bench.save().as_str(), bench.conflicts()), (theirs, 1));
    }
}

#[test]
fn a_row_that_the_file_changes_comes_back_from_an_unsaved_deletion() {
    let mut bench = Bench::new(STOCK);
    let (rows, mut txn) = (bench.browser.get_or_insert_array("rows"), bench.browser.transact_mut());
    rows.remove_range(&mut txn, 1, 2);
    bench.document.accept(&txn.encode_update_v1(), 0).unwrap();
    drop(txn);
    bench.change_file(&STOCK.replace("20", "25"));
    assert_eq!(bench.save(), "item,count,note\nnut,25,\nscrew,30,\n");
}

#[test]
fn a_file_that_is_filled_again_takes_over_the_columns_that_were_left_empty() {
    let mut bench = Bench::new(STOCK);
    let (rows, mut txn) = (bench.browser.get_or_insert_array("rows"), bench.browser.transact_mut());
    rows.remove_range(&mut txn, 0, 4);
    bench.document.accept(&txn.encode_update_v1(), 0).unwrap();
    drop(txn);
    assert_eq!(bench.save(), "");
    bench.change_file("a,b,c,d\n1,2,3,4\n");
    assert_eq!(bench.save(), "a,b,c,d\n1,2,3,4\n");
}

#[test]
fn columns_that_have_gone_add_nothing_to_new_rows() {
    let mut bench = Bench::new(&(Vec::from_iter((0..5000).map(|column| format!("c{column}"))).join(",") + "\n"));
    bench.change_file("c0,c4999\n");
    let text = format!("c0,c4999,new\n{}", "1,2,3\n".repeat(100));
    let (update, _, base) = bench.document.merge(Comparison::new(&bench.base, csv(&text)), 0);
    bench.base = base;
    assert!(update.len() < 20_000 && bench.save() == text, "{}", update.len());
}

#[test]
fn without_edits_any_change_of_the_file_is_kept_byte_for_byte() {
    let words = ["", "a", "b", "007", "\"x,y\"", "\"a\"", "\"two\nlines\"", "é"];
    for seed in 0..100 {
        let (mut dice, mut bench, mut lines) = (SmallRng::seed_from_u64(seed), Bench::new("p,q,r\n"), Vec::new());
        for _ in 0..10 {
            for _ in 0..dice.random_range(0..4) {
                let cells: Vec<_> =
                    (0..dice.random_range(0..6)).map(|_| words[dice.random_range(0..words.len())]).collect();
                lines.insert(dice.random_range(0..=lines.len()), cells.join(",") + "\n");
            }
            lines.retain(|_| dice.random_bool(0.85));
            if dice.random_bool(0.2) {
                lines.shuffle(&mut dice);
            }
            let text = ["p,q,r\n", "q,p\n", "p,s,q,r\n"][dice.random_range(0..3)].to_string() + &lines.concat();
            bench.change_file(&text);
            assert_eq!(bench.save(), text, "seed {seed}");
        }
    }
}

#[test]
fn an_update_that_is_no_edit_is_refused_and_changes_nothing() {
    let mut bench = Bench::new(STOCK);
    let (nested, elsewhere) =
        (Bench::new("").update("cells", "0:0", vec![1, 2]), Bench::new("").update("other", "a", "b"));
    let (first, second) = (bench.update("cells", "1:1", "'11"), bench.update("cells", "1:1", "'12"));
    for update in [&nested[..], &elsewhere, &second, &first[..first.len() - 2], &[], &[0xff; 64]] {
        assert!(matches!(bench.document.accept(update, 0), Err(Rejected::Invalid(_))), "{update:?}");
    }
    assert_eq!(bench.save(), STOCK);
    for update in [&first, &second, &first] {
        bench.document.accept(update, 0).unwrap();
    }
    assert_eq!(bench.save(), STOCK.replace("10", "12"));
}

#[test]
fn no_damage_to_an_update_gets_past_the_screen_to_break_the_document() {
    for seed in 0..3000 {
        let (mut dice, mut bench) = (SmallRng::seed_from_u64(seed), Bench::new(STOCK));
        bench.edit("1:1", "'11");
        let (rows, cells) = (bench.browser.get_or_insert_array("rows"), bench.browser.get_or_insert_map("cells"));
        let mut txn = bench.browser.transact_mut();
        rows.insert(&mut txn, 2, "n");
        rows.remove(&mut txn, 0);
        cells.insert(&mut txn, "1:1", "'1");
        let mut update = txn.encode_update_v1();
        drop(txn);
        let at = dice.random_range(0..update.len());
        update[at] = if dice.random() { dice.random() } else { dice.random_range(0..12) };
        assert!(!matches!(bench.document.accept(&update, 0), Err(Rejected::Fatal(_))), "{update:?}");
        assert!(bench.save().lines().count() <= 5, "{update:?}");
    }
}
