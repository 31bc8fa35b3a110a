//! What the README and the manual refer to.

use std::fs;
use std::path::{Path, PathBuf};

use crate::{files, root, sources};

fn pages() -> Vec<(PathBuf, String)> {
    files(&["README.md", "docs"], "md")
}

/// The lines outside code blocks.
fn prose(text: &str) -> impl Iterator<Item = &str> {
    text.split("```").step_by(2).flat_map(str::lines)
}

fn links(text: &str) -> impl Iterator<Item = &str> {
    prose(text).flat_map(|line| line.split("](").skip(1)).filter_map(|rest| Some(rest.split_once(')')?.0))
}

/// The anchor that GitHub gives each heading.
fn anchors(text: &str) -> impl Iterator<Item = String> {
    prose(text).filter(|line| line.starts_with('#')).map(|heading| {
        let title = heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
        title.chars().filter(|c| c.is_alphanumeric() || matches!(c, '-' | '_')).collect()
    })
}

fn resolves(page: &Path, link: &str) -> bool {
    let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
    let target = if file.is_empty() { page.to_owned() } else { page.parent().unwrap().join(file) };
    if anchor.is_empty() {
        return target.exists();
    }
    fs::read_to_string(target).is_ok_and(|text| anchors(&text).any(|own| own == anchor))
}

#[test]
fn every_relative_link_and_anchor_resolves() {
    let mut broken = Vec::new();
    for (page, text) in pages() {
        let dead = links(&text).filter(|link| !link.contains("://") && !resolves(&page, link));
        broken.extend(dead.map(|link| format!("{}: {link}", page.display())));
    }
    assert!(broken.is_empty(), "{broken:#?}");
}

#[test]
fn the_readme_links_to_every_page() {
    let readme = fs::read_to_string(root().join("README.md")).unwrap();
    let linked: Vec<PathBuf> = links(&readme).map(|link| root().join(link)).collect();
    let mut pages: Vec<PathBuf> = files(&["docs"], "md").into_iter().map(|(page, _)| page).collect();
    pages.retain(|page| !linked.contains(page));
    assert!(pages.is_empty(), "{pages:#?}");
}

/// A code span of five or more words joined by underscores names a test, with or without one of its modules.
#[test]
fn every_test_that_a_page_names_exists() {
    let sources = sources();
    let pages = pages();
    let spans =
        pages.iter().flat_map(|(_, text)| prose(text)).flat_map(|line| line.split('`').skip(1).step_by(2));
    let mut named: Vec<(&str, &str)> =
        spans.map(|span| span.rsplit_once("::").unwrap_or(("", span))).collect();
    named.retain(|(_, name)| {
        name.matches('_').count() >= 4 && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
    });
    assert!(named.len() >= 20, "admission.md alone names more tests than {named:?}");

    named.retain(|(module, name)| {
        let in_module = |path: &Path| path.with_extension("").iter().any(|part| part == *module);
        let definition = format!("fn {name}(");
        !sources
            .iter()
            .any(|(path, text)| text.contains(&definition) && (module.is_empty() || in_module(path)))
    });
    assert!(named.is_empty(), "{named:#?}");
}
