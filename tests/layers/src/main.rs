// SPDX-License-Identifier: GPL-2.0

//! Fails if imports lead in a circle between folders: `vpsnap-layers src userspace/src`.
//!
//! It compares what lies side by side in each folder. A circle counts if it has two folders, even
//! by way of a loose file. A name that is re-exported counts for the file that defines it.

mod imports;

use std::{
    collections::{BTreeMap, BTreeSet},
    error::Error,
    path::Path,
    process::ExitCode,
};

use imports::{Crate, Module};

/// The neighbours that each file or folder uses, each with an example.
type Arrows = BTreeMap<Module, BTreeMap<Module, String>>;

fn main() -> Result<ExitCode, Box<dyn Error>> {
    let mut status = ExitCode::SUCCESS;
    for root in std::env::args().skip(1) {
        for circle in circles(&Crate::read(Path::new(&root))?) {
            eprintln!("{root}: imports lead in a circle between folders:\n{circle}");
            status = ExitCode::FAILURE;
        }
    }
    Ok(status)
}

/// Describes each circle by an example of each of its arrows.
fn circles(code: &Crate) -> BTreeSet<String> {
    let arrows = arrows(code);
    let describe = |start: &Module| {
        let mut circle = reached(&arrows, start);
        circle.retain(|other| reached(&arrows, other).contains(start));
        let folders = circle.iter().filter(|it| code.0[**it].is_folder);
        let inside = circle.iter().flat_map(|it| &arrows[*it]);
        let lines = inside.filter(|(to, _)| circle.contains(to));
        (folders.count() > 1).then(|| lines.map(|(_, line)| line.as_str()).collect())
    };
    arrows.keys().filter_map(describe).collect()
}

fn arrows(code: &Crate) -> Arrows {
    let mut arrows = Arrows::new();
    for (from, to) in code.edges() {
        if let Some(fork) = from.iter().zip(&to).position(|(a, b)| a != b) {
            let example = format!("  {} uses {}\n", from.join("/"), to.join("/"));
            let neighbours = arrows.entry(from[..=fork].to_vec()).or_default();
            neighbours.entry(to[..=fork].to_vec()).or_insert(example);
        }
    }
    arrows
}

fn reached<'a>(arrows: &'a Arrows, start: &'a Module) -> BTreeSet<&'a Module> {
    let (mut reached, mut open) = (BTreeSet::new(), vec![start]);
    while let Some(next) = open.pop() {
        let neighbours = arrows.get(next).into_iter().flat_map(BTreeMap::keys);
        open.extend(neighbours.filter(|&it| reached.insert(it)));
    }
    reached
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    /// The circles in a crate where `upper` uses `lower`, and `lower/b.rs` has this text.
    fn circles_with(text: &str) -> String {
        let root = tempfile::tempdir().unwrap();
        for (path, text) in [
            ("lib.rs", "pub use upper::High as Door;"),
            ("loose.rs", "use crate::upper::High;"),
            ("upper/mod.rs", "mod a; pub use a::High;"),
            (
                "upper/a.rs",
                "use crate::lower::{self, Low}; pub struct High;",
            ),
            ("lower/mod.rs", "mod b; pub use b::Low;"),
            ("lower/b.rs", text),
        ] {
            let path = root.path().join(path);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        String::from_iter(circles(&Crate::read(root.path()).unwrap()))
    }

    #[test]
    fn an_arrow_back_is_found_however_it_is_spelled() {
        for text in [
            "use crate::upper::High;",
            "use crate::{lower::Low, upper::{High as Other}};",
            "use super::super::upper::High;",
            "use crate::Door;",
            "fn f() { assert!(crate::upper::High::new()) }",
            "mod tests { use super::super::super::upper::High; }",
        ] {
            let found = circles_with(text);
            assert!(found.contains("lower/b uses upper/a"), "{text}: {found}");
        }
    }

    #[test]
    fn a_circle_by_way_of_a_loose_file_is_found() {
        assert!(circles_with("use crate::loose;").contains("loose uses upper/a"));
    }

    #[test]
    fn arrows_that_point_one_way_pass() {
        let text = "// use crate::upper::High;\nmod tests { use super::super::*; }";
        assert_eq!(circles_with(text), "");
    }
}
