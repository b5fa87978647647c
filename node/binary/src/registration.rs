//! Works out what has to be registered for the objects and enums in a value that is being encoded.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, HashMap, HashSet};

use crate::object::UNREGISTERED_TYPE;
use crate::{BinaryType, Constant, EnumValue, Error, Field, Record, Schema, TypeName, code, name_id, schema_id};

/// The type of a field that may hold anything.
const ANY: i32 = code::OBJECT as i32;

pub(crate) struct Registrations<'v, 't, 'f> {
    registered: &'f dyn Fn(i32) -> Option<&'t BinaryType>,
    drafts: BTreeMap<i32, Draft<'v>>,
}

/// All that the value says about one type.
struct Draft<'v> {
    ty: BinaryType,
    /// Each field with each type that it was seen with; `None` for null.
    fields: Vec<(&'v str, Option<i32>)>,
    seen_fields: HashSet<(&'v str, Option<i32>)>,
    /// Schema ids, or ordinals.
    seen_forms: HashSet<i32>,
}

impl<'v, 't, 'f> Registrations<'v, 't, 'f> {
    pub fn new(registered: &'f dyn Fn(i32) -> Option<&'t BinaryType>) -> Self {
        Self { registered, drafts: BTreeMap::new() }
    }

    fn draft(&mut self, ty: &TypeName, is_enum: bool) -> Result<&mut Draft<'v>, Error> {
        let draft = match self.drafts.entry(ty.id) {
            Entry::Occupied(draft) => draft.into_mut(),
            Entry::Vacant(place) => {
                // Names that differ only in case have one id, and the first spelling stands.
                let registered = (self.registered)(ty.id);
                let name = match (registered, ty.name.as_deref()) {
                    (Some(registered), Some(name)) if !registered.name.eq_ignore_ascii_case(name) => Some(name),
                    (Some(registered), _) => Some(&*registered.name),
                    (None, name) => name,
                };
                let name = name.filter(|_| ty.id != UNREGISTERED_TYPE).ok_or(Error::UnnamedType(ty.id))?;
                let ty = BinaryType {
                    id: ty.id,
                    name: name.to_owned(),
                    affinity_field: registered.and_then(|registered| registered.affinity_field.clone()),
                    enum_values: is_enum.then(Vec::new),
                    ..BinaryType::default()
                };
                place.insert(Draft { ty, fields: Vec::new(), seen_fields: HashSet::new(), seen_forms: HashSet::new() })
            }
        };
        if draft.ty.enum_values.is_some() != is_enum {
            let name = &draft.ty.name;
            return Err(Error::TypeConflict(
                format!("Binary type '{name}' is used as an enum and as an object").into(),
            ));
        }
        Ok(draft)
    }

    /// A constant without a name can be written all the same; there is just nothing to say about it.
    pub fn constant(&mut self, constant: &Constant) -> Result<(), Error> {
        let Some(name) = &constant.name else { return Ok(()) };
        let draft = self.draft(&constant.ty, true)?;
        if draft.seen_forms.insert(constant.ordinal) {
            let value = EnumValue { name: name.to_string(), ordinal: constant.ordinal };
            draft.ty.enum_values.get_or_insert_default().push(value);
        }
        Ok(())
    }

    /// Returns the id of the record's schema.
    pub fn record(&mut self, record: &'v Record<'v>) -> Result<i32, Error> {
        let draft = self.draft(&record.ty, false)?;
        let field_ids: Vec<i32> = record.fields.iter().map(|(name, _)| name_id(name)).collect();
        let id = schema_id(field_ids.iter().copied());
        if draft.seen_forms.insert(id) {
            let mut names = HashMap::new();
            for (field_id, (name, _)) in field_ids.iter().zip(&record.fields) {
                if let Some(first) = names.insert(field_id, name) {
                    return Err(Error::DuplicateField(format!("'{first}' and '{name}'").into()));
                }
            }
            draft.ty.schemas.push(Schema { id, field_ids });
        }
        for (name, value) in &record.fields {
            let type_code = match value.code() {
                code::NULL | code::HANDLE => None,
                code::OPTIMIZED | code::PROXY => Some(ANY),
                code => Some(code.into()),
            };
            if draft.seen_fields.insert((name, type_code)) {
                draft.fields.push((name, type_code));
            }
        }
        Ok(id)
    }

    /// The types that add something to what is registered. Fails if one contradicts that, or itself.
    pub fn finish(self) -> Result<Vec<BinaryType>, Error> {
        let mut types = Vec::new();
        for Draft { mut ty, fields, .. } in self.drafts.into_values() {
            let registered = (self.registered)(ty.id);
            let known = registered.iter().flat_map(|registered| &registered.fields);
            let known: HashMap<i32, &Field> = known.rev().map(|field| (field.id, field)).collect();
            let typed: HashMap<&str, i32> = fields.iter().filter_map(|&(name, code)| Some((name, code?))).collect();
            let mut listed = HashSet::new();
            for (name, seen) in fields {
                let id = name_id(name);
                let (name, type_code) = match (known.get(&id), seen) {
                    (Some(field), Some(seen)) if field.type_code != ANY => (&*field.name, seen),
                    (Some(field), _) => (&*field.name, field.type_code),
                    (None, seen) => (name, seen.or(typed.get(name).copied()).unwrap_or(ANY)),
                };
                if listed.insert((id, type_code)) {
                    ty.fields.push(Field { name: name.to_owned(), type_code, id });
                }
            }
            let is_news = match registered {
                Some(registered) => registered.merge(&ty)?.is_some(),
                None => ty.validate().map(|()| true)?,
            };
            types.extend(is_news.then_some(ty));
        }
        Ok(types)
    }
}
