//! What the cluster knows about a type of complex object or enum. Clients register a type before they write it, and
//! again whenever they write it with other fields; the descriptions accumulate and never shrink.

use std::collections::{HashMap, HashSet};

use serde::{Deserialize, Serialize};

use crate::{Error, name_id};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct BinaryType {
    pub id: i32,
    pub name: String,
    /// The name of the field that places a key of this type.
    pub affinity_field: Option<String>,
    /// In the order in which they were first registered.
    pub fields: Vec<Field>,
    /// `Some` for an enum.
    pub enum_values: Option<Vec<EnumValue>>,
    pub schemas: Vec<Schema>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Field {
    pub name: String,
    /// A [type code](crate::code), as wide as the protocol sends it.
    pub type_code: i32,
    pub id: i32,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct EnumValue {
    pub name: String,
    pub ordinal: i32,
}

/// One choice and order of fields with which objects of a type were written.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Schema {
    pub id: i32,
    pub field_ids: Vec<i32>,
}

fn conflict(message: String) -> Error {
    Error::TypeConflict(message.into())
}

impl BinaryType {
    // Every node holds every type for as long as the cluster lives, and a type travels whole in one metadata change.
    /// The longest name of a type, a field or an enum value.
    pub const MAX_NAME_BYTES: u32 = 1024;
    /// The most bytes in all of a type's names together.
    pub const MAX_TOTAL_NAME_BYTES: u32 = 256 << 10;
    pub const MAX_FIELDS: u32 = 4096;
    pub const MAX_ENUM_VALUES: u32 = 8192;
    /// A builder makes a new schema for each set of fields that it is given, so these can be many.
    pub const MAX_SCHEMAS: u32 = 8192;
    /// The most field ids in all of a type's schemas together.
    pub const MAX_SCHEMA_FIELDS: u32 = 128 << 10;

    pub fn schema(&self, id: i32) -> Option<&Schema> {
        self.schemas.iter().find(|schema| schema.id == id)
    }

    /// The first schema that has just these fields, in whatever order.
    pub fn first_schema_with(&self, field_ids: &[i32]) -> Option<&Schema> {
        let sorted = |ids: &[i32]| {
            let mut ids = ids.to_vec();
            ids.sort_unstable();
            ids
        };
        let mut as_long = self.schemas.iter().filter(|schema| schema.field_ids.len() == field_ids.len());
        as_long.find(|schema| schema.field_ids == field_ids || sorted(&schema.field_ids) == sorted(field_ids))
    }

    /// Finds a field as Ignite does: by the id of its name, which ignores letter case.
    pub fn field(&self, name: &str) -> Option<&Field> {
        let id = name_id(name);
        self.fields.iter().find(|field| field.id == id)
    }

    /// The id under which objects hold the affinity field.
    pub fn affinity_field_id(&self) -> Option<i32> {
        self.affinity_field.as_deref().map(name_id)
    }

    /// Refuses a description that is over a limit or contradicts itself.
    pub fn validate(&self) -> Result<(), Error> {
        let blank = Self {
            id: self.id,
            name: self.name.clone(),
            affinity_field: self.affinity_field.clone(),
            enum_values: self.enum_values.as_ref().map(|_| Vec::new()),
            ..Self::default()
        };
        blank.merge(self).map(drop)
    }

    /// This description with all that `other` adds to it, or `None` if it adds nothing.
    ///
    /// Refuses what Ignite refuses: another name, another affinity field, a change between enum and object, a field
    /// of another type, and an enum name or ordinal that is already taken.
    pub fn merge(&self, other: &Self) -> Result<Option<Self>, Error> {
        other.check_limits()?;
        self.check_same_type(other)?;
        let mut merged = self.clone();
        merged.fields.extend(self.new_fields(other)?);
        if let Some(values) = &mut merged.enum_values {
            values.extend(self.new_enum_values(other)?);
        }
        let mut known: HashSet<i32> = self.schemas.iter().map(|schema| schema.id).collect();
        merged.schemas.extend(other.schemas.iter().filter(|schema| known.insert(schema.id)).cloned());
        merged.check_limits()?;
        Ok((merged != *self).then_some(merged))
    }

    fn check_same_type(&self, other: &Self) -> Result<(), Error> {
        let name = &self.name;
        if (self.id, name) != (other.id, &other.name) {
            let (id, other) = (self.id, &other.name);
            return Err(conflict(format!("Binary type id {id} belongs to '{name}' and cannot be used for '{other}'")));
        }
        if self.affinity_field != other.affinity_field {
            let [registered, given] = [self, other].map(|ty| ty.affinity_field.as_deref().unwrap_or("null"));
            return Err(conflict(format!(
                "Binary type has different affinity key fields [typeName={name}, registered={registered}, given={given}]"
            )));
        }
        match (&self.enum_values, &other.enum_values) {
            (Some(_), None) => Err(conflict(format!("Binary type '{name}' is already registered as an enum"))),
            (None, Some(_)) => Err(conflict(format!("Binary type '{name}' is already registered, not as an enum"))),
            _ => Ok(()),
        }
    }

    fn new_fields(&self, other: &Self) -> Result<Vec<Field>, Error> {
        let mut known: HashMap<&str, i32> = self.fields.iter().map(|field| (&*field.name, field.type_code)).collect();
        let mut added = Vec::new();
        for field in &other.fields {
            match known.insert(&field.name, field.type_code) {
                None => added.push(field.clone()),
                Some(registered) if registered == field.type_code => {}
                Some(registered) => {
                    return Err(conflict(format!(
                        "Type '{}' with typeId {} has a different/incorrect type for field '{}': it is registered \
                         with type code {registered}, not {}, and a field's type cannot change",
                        self.name, self.id, field.name, field.type_code
                    )));
                }
            }
        }
        Ok(added)
    }

    fn new_enum_values(&self, other: &Self) -> Result<Vec<EnumValue>, Error> {
        let values = || self.enum_values.iter().flatten();
        let mut by_name: HashMap<&str, &EnumValue> = values().map(|value| (&*value.name, value)).collect();
        let mut by_ordinal: HashMap<i32, &EnumValue> = values().map(|value| (value.ordinal, value)).collect();
        let mut added = Vec::new();
        for value in other.enum_values.iter().flatten() {
            match by_name.insert(&value.name, value).or(by_ordinal.insert(value.ordinal, value)) {
                None => added.push(value.clone()),
                Some(registered) if registered == value => {}
                Some(registered) => {
                    return Err(conflict(format!(
                        "Conflicting enum values in '{}': {} = {} is registered, so {} = {} cannot be",
                        self.name, registered.name, registered.ordinal, value.name, value.ordinal
                    )));
                }
            }
        }
        Ok(added)
    }

    fn check_limits(&self) -> Result<(), Error> {
        let enum_values = self.enum_values.as_deref().unwrap_or_default();
        let name_lengths = [&self.name]
            .into_iter()
            .chain(&self.affinity_field)
            .chain(self.fields.iter().map(|field| &field.name))
            .chain(enum_values.iter().map(|value| &value.name))
            .map(String::len);
        let schema_fields = self.schemas.iter().map(|schema| schema.field_ids.len()).sum();
        let sizes = [
            ("bytes in one name", name_lengths.clone().max().unwrap_or(0), Self::MAX_NAME_BYTES),
            ("bytes in all of its names", name_lengths.sum(), Self::MAX_TOTAL_NAME_BYTES),
            ("fields", self.fields.len(), Self::MAX_FIELDS),
            ("enum values", enum_values.len(), Self::MAX_ENUM_VALUES),
            ("schemas", self.schemas.len(), Self::MAX_SCHEMAS),
            ("fields in all of its schemas", schema_fields, Self::MAX_SCHEMA_FIELDS),
        ];
        match sizes.into_iter().find(|&(_, size, limit)| size > limit as usize) {
            Some((what, _, limit)) => Err(Error::TypeTooLarge { what, limit }),
            None => Ok(()),
        }
    }
}
