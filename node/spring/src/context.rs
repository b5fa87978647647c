//! Spring's application context: the files, their top-level beans by name, and what has been noted about them.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::path::{Component, Path, PathBuf};

use crate::Surroundings;
use crate::definition::{Definition, Kind, parts};
use crate::limits::{MAX_DEPTH, MAX_EXPANDED_BYTES, MAX_FILES, MAX_TOTAL_BYTES, STEP_BYTES};
use crate::note::{Note, Place, Result};
use crate::placeholder::Properties;
use crate::xml::{self, Element, Namespace};

pub struct Context<'s> {
    pub surroundings: &'s dyn Surroundings,
    pub properties: Properties,
    /// In the order of the files, those too whose name a later file has taken.
    beans: Vec<(Option<String>, Definition)>,
    names: BTreeMap<String, Name>,
    /// `<context:property-placeholder>`, which is read once all files are.
    pub placeholder_elements: Vec<Element>,
    files: Cell<usize>,
    file_bytes: Cell<usize>,
    expanded_bytes: Cell<usize>,
    /// By place, so that a setting has one however many beans share or inherit it.
    warnings: RefCell<BTreeMap<Place, String>>,
    refusals: RefCell<BTreeMap<Place, String>>,
}

enum Name {
    Bean(usize),
    Alias(String),
}

impl<'s> Context<'s> {
    pub fn new(surroundings: &'s dyn Surroundings) -> Self {
        Self {
            surroundings,
            properties: Properties::default(),
            beans: Vec::new(),
            names: BTreeMap::new(),
            placeholder_elements: Vec::new(),
            files: Cell::new(0),
            file_bytes: Cell::new(0),
            expanded_bytes: Cell::new(0),
            warnings: RefCell::default(),
            refusals: RefCell::default(),
        }
    }

    pub fn load(&mut self, file: &Path, text: &str) -> Result<()> {
        self.count_file(text, &Place::new(file, 0))?;
        self.add_file(file, text, &mut Vec::new())
    }

    /// `importers` are the files through which this one was reached.
    fn add_file(&mut self, file: &Path, text: &str, importers: &mut Vec<PathBuf>) -> Result<()> {
        let root = xml::parse(file, text)?;
        if (root.namespace, root.name.as_str()) != (Namespace::Beans, "beans") {
            return Err(root.place.note(format!("the root element is <{}>, and not Spring's <beans>", root.name)));
        }
        importers.push(tidy(file));
        self.add_beans(root, self.beans.len(), importers)?;
        importers.pop();
        Ok(())
    }

    /// The beans from `first` on are those of this `<beans>` and its imports.
    fn add_beans(&mut self, beans: Element, first: usize, importers: &mut Vec<PathBuf>) -> Result<()> {
        if !self.is_active(&beans)? {
            self.warn(
                &beans.place,
                "these beans have no effect: their profile is not in SPRING_PROFILES_ACTIVE".into(),
            );
            return Ok(());
        }
        parts(&beans).map(drop)?;
        if beans.attribute("default-autowire").is_some_and(|mode| !["no", "default"].contains(&mode))
            || beans.is_set("default-merge")
        {
            self.refuse(&beans.place, "default-autowire and default-merge are not followed; write each out".into());
        }
        for child in beans.children {
            match (child.namespace, child.name.as_str()) {
                (Namespace::Beans, "description") => {}
                (Namespace::Beans, "beans") if importers.len() >= MAX_DEPTH => {
                    return Err(child.place.note(format!("<beans> are nested deeper than the limit of {MAX_DEPTH}")));
                }
                (Namespace::Beans, "beans") => {
                    // Counts as a level, or imports would multiply the depth that one file may have.
                    importers.push(PathBuf::new());
                    self.add_beans(child, self.beans.len(), importers)?;
                    importers.pop();
                }
                (Namespace::Beans, "import") => self.import(&child, importers)?,
                (Namespace::Beans, "alias") => {
                    self.names.insert(child.required("alias")?.into(), Name::Alias(child.required("name")?.into()));
                }
                (Namespace::Context, "property-placeholder") => self.placeholder_elements.push(child),
                (Namespace::Context, "property-override") => {
                    self.refuse(
                        &child.place,
                        "<property-override> would change settings unseen; write them here".into(),
                    );
                }
                _ => self.register(&child, first)?,
            }
        }
        Ok(())
    }

    fn is_active(&self, beans: &Element) -> Result<bool> {
        let Some(wanted) = beans.attribute("profile").filter(|wanted| !wanted.trim().is_empty()) else {
            return Ok(true);
        };
        if wanted.contains(['&', '|', '(']) {
            return Err(beans.place.note("a profile can be a list of names and of !names, but no expression"));
        }
        let active = self.variable("spring.profiles.active").filter(|active| !active.trim().is_empty());
        let is_on = |profile| names(active.as_deref().unwrap_or("default")).any(|active| active == profile);
        Ok(names(wanted).any(|name| name.strip_prefix('!').map_or_else(|| is_on(name), |name| !is_on(name))))
    }

    fn register(&mut self, element: &Element, first: usize) -> Result<()> {
        let definition = Definition::of(element)?;
        let all = element.attribute("id").into_iter().chain(names(element.attribute("name").unwrap_or_default()));
        let all: Vec<_> = all.filter(|name| !name.is_empty()).collect();
        for name in &all {
            if let Some(Name::Bean(earlier)) = self.names.get(*name)
                && *earlier >= first
                && self.beans[*earlier].1.place.file == element.place.file
                && self.beans[*earlier].1.place != element.place
            {
                let line = self.beans[*earlier].1.place.line;
                return Err(element.place.note(format!("the bean {name:?} has the same name as that on line {line}")));
            }
        }
        if let Some((id, aliases)) = all.split_first() {
            self.names.extend(aliases.iter().map(|alias| ((*alias).into(), Name::Alias((*id).into()))));
            self.names.insert((*id).into(), Name::Bean(self.beans.len()));
        }
        self.beans.push((all.first().map(|id| (*id).into()), definition));
        Ok(())
    }

    fn import(&mut self, element: &Element, importers: &mut Vec<PathBuf>) -> Result<()> {
        let file = self.locate(element.required("resource")?, &element.place)?;
        if importers.contains(&file) {
            return Err(element.place.note(format!("{} imports itself", file.display())));
        }
        let text = self.read(&file, &element.place)?;
        self.add_file(&file, &text, importers)
    }

    /// The file that a resource names. There is no class path, so such a resource is looked for beside `place`.
    pub fn locate(&self, resource: &str, place: &Place) -> Result<PathBuf> {
        let resource = self.expand(resource, place)?.trim().replace('\\', "/");
        let path = match resource.split_once(':') {
            _ if resource.contains(['*', '?']) => return Err(place.note(format!("{resource:?}: name each file"))),
            Some(("file", path)) if !path.starts_with("//") || path.starts_with("///") => {
                return Ok(tidy(path.as_ref()));
            }
            Some(("classpath", path)) => path,
            Some(_) => return Err(place.note(format!("{resource:?} is not a file here, and nothing is fetched"))),
            None => &resource,
        };
        // To Spring a leading slash means nothing.
        Ok(tidy(&place.file.with_file_name("").join(path.trim_start_matches('/'))))
    }

    pub fn read(&self, file: &Path, place: &Place) -> Result<String> {
        let text = self.surroundings.read(file).map_err(|problem| place.note(format!("cannot read {problem}")))?;
        self.count_file(&text, place).map(|()| text)
    }

    fn count_file(&self, text: &str, place: &Place) -> Result<()> {
        self.files.update(|files| files + 1);
        self.file_bytes.update(|bytes| bytes + text.len());
        if self.files.get() > MAX_FILES || self.file_bytes.get() > MAX_TOTAL_BYTES {
            let mebibytes = MAX_TOTAL_BYTES >> 20;
            return Err(place.note(format!("the limit is {MAX_FILES} files, of {mebibytes} MiB together")));
        }
        Ok(())
    }

    /// Counts one step of writing the configuration out, which references can make far larger than its files.
    pub fn spend(&self, bytes: usize, place: &Place) -> Result<()> {
        self.expanded_bytes.update(|spent| spent + STEP_BYTES + bytes);
        if self.expanded_bytes.get() > MAX_EXPANDED_BYTES {
            return Err(place.note(format!(
                "with its references and placeholders written out, the configuration passes the limit of {} MiB",
                MAX_EXPANDED_BYTES >> 20
            )));
        }
        Ok(())
    }

    pub fn lookup(&self, name: &str, place: &Place) -> Result<&Definition> {
        let expanded = self.expand(name, place)?;
        let mut name = expanded.trim();
        for _ in 0..MAX_DEPTH {
            self.spend(name.len(), place)?;
            match self.names.get(name) {
                Some(Name::Bean(index)) => return Ok(&self.beans[*index].1),
                Some(Name::Alias(target)) => name = target,
                None => return Err(place.note(format!("there is no top-level bean {name:?}"))),
            }
        }
        Err(place.note(format!("the aliases of {expanded:?} form a cycle, or a chain of more than {MAX_DEPTH}")))
    }

    /// The top-level definitions that Spring would make something of.
    pub fn concrete(&self) -> impl Iterator<Item = &Definition> {
        let holds_name = |index, id: &String| matches!(self.names.get(id), Some(Name::Bean(found)) if *found == index);
        let beans = self.beans.iter().enumerate();
        let beans = beans.filter(move |(index, (id, _))| id.as_ref().is_none_or(|id| holds_name(*index, id)));
        let beans = beans.map(|(_, (_, definition))| definition);
        beans.filter(|definition| !matches!(&definition.kind, Kind::Bean(bean) if bean.is_abstract))
    }

    /// Those of them that no other names.
    pub fn unreferenced(&self) -> impl Iterator<Item = &Definition> {
        let mut named = std::collections::BTreeSet::new();
        for (_, definition) in &self.beans {
            definition.each_name(&mut |name| named.extend(self.lookup(name, &definition.place).map(|it| &it.place)));
        }
        self.concrete().filter(move |definition| !named.contains(&definition.place))
    }

    pub fn warn(&self, place: &Place, message: String) {
        self.warnings.borrow_mut().entry(place.clone()).or_insert(message);
    }

    /// The start will fail, but reading goes on, so that one attempt shows everything that has to change.
    pub fn refuse(&self, place: &Place, message: String) {
        self.refusals.borrow_mut().entry(place.clone()).or_insert(message);
    }

    /// The warnings and the refusals, by file and line.
    pub fn into_notes(self) -> [Vec<Note>; 2] {
        let notes = |notes: BTreeMap<_, _>| notes.into_iter().map(|(place, message)| Note { place, message }).collect();
        [self.warnings, self.refusals].map(RefCell::into_inner).map(notes)
    }
}

fn names(list: &str) -> impl Iterator<Item = &str> {
    list.split([',', ';', ' ']).filter(|name| !name.is_empty())
}

/// Without `.` and `folder/..`, as Spring has it, so that one file has one name.
fn tidy(path: &Path) -> PathBuf {
    let mut tidied = PathBuf::new();
    for part in path.components() {
        match part {
            Component::CurDir => {}
            Component::ParentDir if tidied.file_name().is_some() => drop(tidied.pop()),
            _ => tidied.push(part),
        }
    }
    tidied
}
