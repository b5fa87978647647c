//! From JSON objects to complex objects and maps, and from names to the constants of enums.

use std::collections::HashMap;
use std::rc::Rc;

use firesteel_binary::{BinaryType, Constant, Field, TypeName, Value, code, name_id};
use firesteel_metadata::QueryEntity;

use super::Role;
use super::read::{Part, Reader};
use super::shape::Shape;
use crate::failure::{Failure, Fallible, excerpt};

/// By type id.
pub(super) type Layouts<'a> = HashMap<i32, Rc<Layout<'a>>>;

/// What is known of a type's fields, each by its id.
pub(super) struct Layout<'a> {
    registered: HashMap<i32, &'a Field>,
    declared: HashMap<i32, &'a str>,
    /// For each sorted set of fields, the order in which it was first registered.
    orders: HashMap<Vec<i32>, &'a [i32]>,
}

impl<'a> Layout<'a> {
    fn new(id: i32, ty: Option<&'a BinaryType>, entities: &'a [QueryEntity]) -> Self {
        let describes = |entity: &&QueryEntity| {
            [&entity.key_type, &entity.value_type].into_iter().flatten().any(|name| name_id(name) == id)
        };
        let declared = entities.iter().filter(describes).flat_map(|entity| &entity.fields);
        let (fields, schemas) = ty.map_or((&[][..], &[][..]), |ty| (&ty.fields, &ty.schemas));
        Self {
            registered: fields.iter().rev().map(|field| (field.id, field)).collect(),
            declared: declared.map(|field| (name_id(&field.name), &*field.java_type)).collect(),
            orders: schemas.iter().rev().map(|schema| (sorted(schema.field_ids.clone()), &*schema.field_ids)).collect(),
        }
    }
}

pub(super) fn sorted(mut ids: Vec<i32>) -> Vec<i32> {
    ids.sort_unstable();
    ids
}

impl<'a> Reader<'a, '_> {
    /// `None` if an object cannot take that shape.
    pub fn object(&mut self, members: Vec<Part<'a>>, shape: Shape<'a>) -> Fallible<Option<Value<'a>>> {
        let type_name = match shape {
            Shape::Named(name) => Some(name),
            Shape::Code(code::OBJECT) => self.guesses.object(self.types, &members, self.role)?.map(|ty| &*ty.name),
            Shape::Any | Shape::Code(code::MAP) => None,
            _ => return Ok(None),
        };
        if let Some(name) = type_name {
            return self.record(members, name).map(Some);
        }
        let entry = |(name, json): Part<'a>| Ok((Value::String(name.into()), self.value(json, Shape::Any)?));
        Ok(Some(Value::map(members.into_iter().map(entry).collect::<Fallible<_>>()?)))
    }

    fn record(&mut self, members: Vec<Part<'a>>, type_name: &'a str) -> Fallible<Value<'a>> {
        check_writable(type_name)?;
        let (id, types, entities) = (name_id(type_name), self.types, self.entities);
        let new = || Rc::new(Layout::new(id, types.get(&id).map(|ty| &**ty), entities));
        let layout = self.layouts.entry(id).or_insert_with(new).clone();
        let mut fields = Vec::with_capacity(members.len());
        for (name, json) in members {
            let id = name_id(&name);
            let registered = layout.registered.get(&id).and_then(|field| field.type_code.try_into().ok());
            // A field first seen as null would be registered as holding objects, and pyignite could read nothing else
            // from it. A key has to stay the same when the field becomes known.
            if json == "null" && registered.is_none() && self.role == Role::Value {
                continue;
            }
            let shape = Shape::of_field(registered, layout.declared.get(&id).map(|name| Shape::named(name)));
            let in_field =
                |failure: Failure| failure.reworded(|reason| format!("field {:?}: {reason}", excerpt(&name)));
            let value = self.value(json, shape).map_err(in_field)?;
            fields.push((id, (name.into(), value)));
        }
        // The order is part of a key, and JSON has none.
        if let Some(order) = layout.orders.get(&sorted(fields.iter().map(|(id, _)| *id).collect())) {
            let places: HashMap<i32, usize> = order.iter().copied().zip(0..).collect();
            fields.sort_by_key(|(id, _)| places.get(id));
        }
        Ok(Value::object(type_name, fields.into_iter().map(|(_, field)| field).collect()))
    }

    pub fn enum_named(&self, name: &str) -> Option<&'a BinaryType> {
        self.types.get(&name_id(name)).map(|ty| &**ty).filter(|ty| ty.enum_values.is_some())
    }

    /// `None` unless the shape is that of an enum.
    pub fn constant(&mut self, name: &str, shape: Shape<'a>) -> Fallible<Option<Value<'a>>> {
        let ty = match shape {
            Shape::Named(type_name) => check_writable(type_name).map(|()| self.enum_named(type_name))?,
            Shape::Code(code::ENUM | code::BINARY_ENUM) => Some(self.guesses.enumeration(self.types, name)?),
            _ => None,
        };
        let Some(ty) = ty else { return Ok(None) };
        let found = ty.enum_values.iter().flatten().find(|constant| constant.name == name);
        let found = found.ok_or_else(|| Failure::new(format!("{} has no constant {:?}", ty.name, excerpt(name))))?;
        // Without a name it asks for no registration, of which it needs none.
        let ty = TypeName { id: ty.id, name: None };
        Ok(Some(Value::Enum(Box::new(Constant { ty, ordinal: found.ordinal, name: None }))))
    }
}

fn check_writable(type_name: &str) -> Fallible {
    if type_name.starts_with("java.") {
        Err(Failure::new(format!("only Java can write a {type_name}")))
    } else {
        Ok(())
    }
}
