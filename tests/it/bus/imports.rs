//! The folders of `cqrs-core/src/bus` import each other in one direction.

use std::path::Path;

#[test]
fn each_folder_imports_only_from_those_above_it_in_the_table() {
    let bus = Path::new(env!("CARGO_MANIFEST_DIR")).join("../cqrs-core/src/bus");
    let table = std::fs::read_to_string(bus.join("mod.rs")).unwrap();
    let folders: Vec<_> =
        table.lines().filter_map(|line| line.strip_prefix("//! | `")?.split('`').next()).collect();
    assert_eq!(folders.len() + 1, bus.read_dir().unwrap().count(), "the table lists {folders:?}");

    let mut against_the_order = Vec::new();
    for (index, folder) in folders.iter().enumerate() {
        for file in bus.join(folder).read_dir().unwrap().map(Result::unwrap) {
            let source = std::fs::read_to_string(file.path()).unwrap();
            for line in source.lines().filter(|line| !line.trim_start().starts_with("//")) {
                let paths = line.split("crate::bus::").chain(line.split("super::super::").skip(1));
                let is_allowed =
                    |path: &&str| folders[..=index].iter().any(|it| path.starts_with(it));
                for path in paths.skip(1).filter(|path| !is_allowed(path)) {
                    against_the_order
                        .push(format!("{folder}/{}: {path}", file.file_name().display()));
                }
            }
        }
    }
    // Middleware calls `next`, and so goes back into the pipeline that has called it.
    assert_eq!(against_the_order, ["wiring/middleware.rs: dispatch::Pipeline;"]);
}
