// SPDX-License-Identifier: GPL-2.0

//! Which files of a crate name which others. It reads tokens, so paths in macros count too.

use std::{collections::BTreeMap, error::Error, fs, path::Path};

use proc_macro2::{Delimiter, TokenStream, TokenTree};

/// The segments of a path, such as `["engine", "flow"]`.
pub type Module = Vec<String>;

/// Re-exports are followed this far, so that one which leads to itself ends.
const MAX_HOPS: usize = 16;

#[derive(Default)]
pub struct File {
    /// It is the `mod.rs` of a folder.
    pub is_folder: bool,
    /// Each path in it, from the crate's root.
    paths: Vec<Module>,
    /// The names that it imports, and where from.
    imported: BTreeMap<String, Module>,
}

#[derive(Default)]
pub struct Crate(pub BTreeMap<Module, File>);

impl Crate {
    pub fn read(root: &Path) -> Result<Self, Box<dyn Error>> {
        let mut it = Self::default();
        it.read_folder(root, &[])?;
        Ok(it)
    }

    fn read_folder(&mut self, folder: &Path, module: &[String]) -> Result<(), Box<dyn Error>> {
        self.0.entry(module.to_vec()).or_default().is_folder = true;
        for entry in fs::read_dir(folder)? {
            let path = entry?.path();
            let stem = path.file_stem().unwrap_or_default().to_string_lossy();
            let own = match &*stem {
                "mod" | "lib" => module.to_vec(),
                _ => [module, &[stem.into_owned()]].concat(),
            };
            if path.is_dir() {
                self.read_folder(&path, &own)?;
            } else if path.extension().is_some_and(|it| it == "rs") {
                let tokens = fs::read_to_string(&path)?.parse();
                let tokens = tokens.map_err(|error| format!("{}: {error}", path.display()))?;
                self.0.entry(own.clone()).or_default().scan(tokens, &own);
            }
        }
        Ok(())
    }

    /// Each file, with the file that defines something that it names.
    pub fn edges(&self) -> impl Iterator<Item = (&Module, Module)> {
        self.0.iter().flat_map(move |(module, file)| {
            let homes = file.paths.iter().map(|path| self.home(path, MAX_HOPS));
            homes.map(move |home| (module, home))
        })
    }

    fn home(&self, path: &[String], hops: usize) -> Module {
        let is_file = |&len: &usize| self.0.contains_key(&path[..len]);
        let (module, rest) = path.split_at((0..=path.len()).rfind(is_file).unwrap_or(0));
        match rest.first().and_then(|it| self.0[module].imported.get(it)) {
            Some(from) if hops > 0 => self.home(&[from, &rest[1..]].concat(), hops - 1),
            _ => module.to_vec(),
        }
    }
}

impl File {
    fn scan(&mut self, tokens: TokenStream, module: &[String]) {
        let tokens: Vec<_> = tokens.into_iter().collect();
        let mut rest = &tokens[..];
        loop {
            rest = match rest {
                [] => return,
                [keyword, name, TokenTree::Group(body), after @ ..] if is(keyword, "mod") => {
                    self.scan(body.stream(), &[module, &[name.to_string()]].concat());
                    after
                }
                [keyword, after @ ..] if is(keyword, "use") => self.path(after, module, true),
                // Visibility names a module, and uses nothing of it.
                [keyword, TokenTree::Group(_), after @ ..] if is(keyword, "pub") => after,
                [TokenTree::Ident(_), a, b, ..] if is(a, ":") && is(b, ":") => {
                    self.path(rest, module, false)
                }
                [TokenTree::Group(group), after @ ..] => {
                    self.scan(group.stream(), module);
                    after
                }
                [_, after @ ..] => after,
            }
        }
    }

    /// Notes the path or the tree of paths that `tokens` begin with, and gives what follows.
    fn path<'t>(
        &mut self,
        tokens: &'t [TokenTree],
        base: &[String],
        is_use: bool,
    ) -> &'t [TokenTree] {
        let (mut path, mut rest) = (base.to_vec(), tokens);
        loop {
            match rest.first() {
                Some(TokenTree::Ident(segment)) => match &*segment.to_string() {
                    "crate" => path.clear(),
                    "super" => drop(path.pop()),
                    "self" => {}
                    name => path.push(name.to_owned()),
                },
                Some(TokenTree::Group(list)) if list.delimiter() == Delimiter::Brace => {
                    let list: Vec<_> = list.stream().into_iter().collect();
                    for branch in list.split(|it| is(it, ",")).filter(|it| !it.is_empty()) {
                        self.path(branch, &path, is_use);
                    }
                    return &rest[1..];
                }
                _ => break,
            }
            rest = &rest[1..];
            match rest {
                [a, b, after @ ..] if is(a, ":") && is(b, ":") => rest = after,
                _ => break,
            }
        }
        let name = match rest {
            [keyword, alias, ..] if is(keyword, "as") => Some(alias.to_string()),
            _ => path.last().cloned(),
        };
        if let (Some(name), true) = (name, is_use) {
            self.imported.entry(name).or_insert(path.clone());
        }
        self.paths.push(path);
        rest
    }
}

fn is(token: &TokenTree, text: &str) -> bool {
    match token {
        TokenTree::Ident(ident) => ident == text,
        TokenTree::Punct(punct) => text.chars().eq([punct.as_char()]),
        _ => false,
    }
}
