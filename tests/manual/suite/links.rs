//! Every link leads to a file and a heading, and every page can be found.

use std::path::Path;

use orbit_test_support::top;

use crate::{files, read};

/// The lines of a page that are not in a block of code.
fn prose(page: &str) -> impl Iterator<Item = &str> {
    page.split("\n```").step_by(2).flat_map(str::lines)
}

fn anchor(heading: &str) -> String {
    let mut text = heading.trim_start_matches('#').trim().to_lowercase();
    text.retain(|c| c.is_alphanumeric() || " -_".contains(c));
    text.replace(' ', "-")
}

/// Whether `link` leads somewhere from `folder`. One that names no file is within `page`.
fn resolves(link: &str, folder: &Path, page: &Path) -> bool {
    let (file, wanted) = link.split_once('#').unwrap_or((link, ""));
    let target = match file {
        "" => page.into(),
        _ => folder.join(file),
    };
    let has_heading =
        || prose(&read(&target)).any(|line| line.starts_with('#') && anchor(line) == wanted);
    target.exists() && (wanted.is_empty() || has_heading())
}

#[test]
fn links_between_pages_lead_somewhere() {
    let (mut count, mut broken) = (0, Vec::new());
    for page in files(top(), &["md"]) {
        for rest in prose(&read(&page)).flat_map(|line| line.split("](").skip(1)) {
            let link = rest.split(')').next().unwrap();
            count += 1;
            if !link.contains("://") && !resolves(link, page.parent().unwrap(), &page) {
                broken.push(format!("{}: {link}", page.display()));
            }
        }
    }
    assert!(count > 100 && broken.is_empty(), "{broken:#?}");
}

#[test]
fn pages_that_the_code_names_exist() {
    let (mut count, mut broken) = (0, Vec::new());
    for file in files(top(), &["rs", "c", "h", "cpp", "hpp", "sh", "toml"]) {
        let text = read(&file);
        let words = text.split(|c: char| !c.is_alphanumeric() && !"/.#-_".contains(c));
        for word in words.filter(|it| it.starts_with("docs/") && it.contains(".md")) {
            count += 1;
            if !resolves(word.trim_end_matches('.'), top(), &file) {
                broken.push(format!("{}: {word}", file.display()));
            }
        }
    }
    assert!(count > 5 && broken.is_empty(), "{broken:#?}");
}

#[test]
fn the_readme_links_to_every_page() {
    let readme = read(&top().join("README.md"));
    for page in files(&top().join("docs"), &["md"]) {
        let name = page.strip_prefix(top()).unwrap().display().to_string();
        assert!(readme.contains(&name), "{name}");
    }
}
