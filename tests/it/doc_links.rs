//! Every link in the README and the manual has a target.

use std::path::Path;

/// The anchors of a page's headings, as GitHub makes them.
fn anchors(page: &str) -> Vec<String> {
    let is_kept = |letter: &char| letter.is_alphanumeric() || " -_".contains(*letter);
    let titles = page.lines().filter_map(|line| line.strip_prefix('#')?.split_once(' '));
    titles
        .map(|(_, title)| {
            title.to_lowercase().chars().filter(is_kept).collect::<String>().replace(' ', "-")
        })
        .collect()
}

#[test]
fn every_link_leads_somewhere_and_the_index_has_every_page() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap();
    let read = |path: &Path| std::fs::read_to_string(path).unwrap();
    let mut pages: Vec<_> =
        root.join("docs").read_dir().unwrap().map(|entry| entry.unwrap().path()).collect();
    pages.retain(|page| page.extension().is_some_and(|kind| kind == "md"));
    let index = read(&root.join("README.md"));
    for page in &pages {
        assert!(
            index.contains(&format!("({}) |", page.strip_prefix(root).unwrap().display())),
            "{page:?}"
        );
    }

    pages.extend(["README.md", "CONTRIBUTING.md"].map(|name| root.join(name)));
    for page in &pages {
        for link in read(page).split("](").skip(1).map(|rest| rest.split(')').next().unwrap()) {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            let is_there = || {
                target.exists()
                    && (anchor.is_empty() || anchors(&read(&target)).contains(&anchor.into()))
            };
            assert!(link.starts_with("https://") || is_there(), "{page:?}: {link}");
        }
    }
}
