//! Runs the cases in `tests/cases`, whose format is described in `support/cases.rs`.

mod support;

use std::fs;

#[test]
fn every_case_gets_its_recorded_replies() {
    let (mut count, mut failures) = (0, Vec::new());
    for entry in fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/cases")).unwrap() {
        let path = entry.unwrap().path();
        let (cases, failed) = support::cases::run_all(
            &path.display().to_string(),
            &fs::read_to_string(&path).unwrap(),
        );
        count += cases;
        failures.extend(failed);
    }
    assert!(count > 0, "no cases were found");
    assert!(
        failures.is_empty(),
        "{} of {count} cases failed:\n{}",
        failures.len(),
        failures.join("\n")
    );
}
