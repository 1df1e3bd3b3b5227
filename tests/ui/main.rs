//! Each file in `cases/` makes one mistake. `TRYBUILD=overwrite` records the errors anew.

#[test]
fn each_mistake_gets_its_error() {
    trybuild::TestCases::new().compile_fail("cases/*.rs");
}

#[test]
fn no_mistake_gets_a_second_error() {
    let mut cases = 0;
    for file in std::fs::read_dir("cases").unwrap().map(|entry| entry.unwrap().path()) {
        if file.extension().is_some_and(|extension| extension == "stderr") {
            let text = std::fs::read_to_string(&file).unwrap();
            let reports = text
                .lines()
                .filter(|line| line.starts_with("error") || line.starts_with("warning"));
            assert_eq!(reports.count(), 1, "{}:\n{text}", file.display());
            cases += 1;
        }
    }
    assert!(cases >= 10, "the recorded errors are missing");
}
