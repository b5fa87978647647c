//! The type of a nested object or enum that nobody has named.
//!
//! A registered field says only that it holds an object, or an enum. Where just one registered type fits the JSON, it
//! is that one; so what `get` returned can be put back, and is still what Java and pyignite expect.

use std::collections::HashMap;

use firesteel_binary::{BinaryType, name_id};

use super::objects::sorted;
use super::read::Part;
use super::{Role, Types};
use crate::failure::{Failure, Fallible, excerpt};

/// Each is a pass over all registered types.
const MAX_SEARCHES: usize = 256;

#[derive(Default)]
pub(super) struct Guesses<'a> {
    /// By the sorted ids of the fields.
    objects: HashMap<Vec<i32>, Option<&'a BinaryType>>,
    /// By the name of the constant.
    enums: HashMap<String, &'a BinaryType>,
}

impl<'a> Guesses<'a> {
    /// The one type with just these fields, or else the one that has them all.
    pub fn object(&mut self, types: &'a Types, members: &[Part], role: Role) -> Fallible<Option<&'a BinaryType>> {
        let ids = sorted(members.iter().map(|(name, _)| name_id(name)).collect());
        if let Some(known) = self.objects.get(&ids) {
            return Ok(*known);
        }
        self.check_searches()?;
        let has_all = |ty: &&BinaryType| {
            let is_named = |field: &&firesteel_binary::Field| ids.binary_search(&field.id).is_ok();
            !ids.is_empty() && ty.fields.len() >= ids.len() && ty.fields.iter().filter(is_named).count() == ids.len()
        };
        let fitting: Vec<&BinaryType> = types.values().map(|ty| &**ty).filter(has_all).collect();
        let found = only(fitting.iter().filter(|ty| ty.fields.len() == ids.len())).or(only(&fitting)).copied();
        // As a map it would be another key than it was while only one of them was registered.
        if let (None, Role::Key, [first, second, ..]) = (found, role, &fitting[..]) {
            return Err(Failure::new(format!(
                "it could be a {} or a {}; name the field's type in a query entity",
                first.name, second.name
            )));
        }
        Ok(*self.objects.entry(ids).or_insert(found))
    }

    pub fn enumeration(&mut self, types: &'a Types, constant: &str) -> Fallible<&'a BinaryType> {
        if let Some(known) = self.enums.get(constant) {
            return Ok(known);
        }
        self.check_searches()?;
        let has_it = |ty: &&BinaryType| ty.enum_values.iter().flatten().any(|value| value.name == constant);
        let found = only(types.values().map(|ty| &**ty).filter(has_it)).ok_or_else(|| {
            Failure::new(format!(
                "there is not just one registered enum with the constant {:?}; name the field's type in a query entity",
                excerpt(constant)
            ))
        })?;
        Ok(self.enums.entry(constant.into()).or_insert(found))
    }

    fn check_searches(&self) -> Fallible {
        if self.objects.len() + self.enums.len() < MAX_SEARCHES {
            return Ok(());
        }
        Err(Failure::new(format!(
            "a value may hold {MAX_SEARCHES} kinds of objects and constants of unnamed types; name them in a query entity"
        )))
    }
}

fn only<T>(items: impl IntoIterator<Item = T>) -> Option<T> {
    let mut items = items.into_iter();
    items.next().filter(|_| items.next().is_none())
}
