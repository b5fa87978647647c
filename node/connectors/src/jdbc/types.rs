//! Binary types and class names, which the driver needs for objects in arguments and cells.
//!
//! These replies repeat their request's id, by which a driver that is streaming tells them from those of its batches.

use firesteel_binary::{BinaryType, EnumValue, Field, Reader, Schema};
use firesteel_grid::Grid;

use super::op::Kind;
use super::session::{Answer, Failure};
use crate::encode::Encode;
use crate::thin::types::{check_size, register_checked, register_checked_name};

/// That of the layout in which Ignite stores a type.
const LAYOUT: u8 = 1;

fn begin(kind: Kind, request: i64) -> Vec<u8> {
    let mut reply = kind.begin();
    reply.i64(request);
    reply
}

fn registered(request: i64) -> Answer {
    let mut reply = begin(Kind::Registered, request);
    reply.bool(true);
    Ok(reply)
}

pub(super) async fn class_name(grid: &Grid, request: i64, body: &mut Reader<'_>) -> Answer {
    let (type_id, platform, mut reply) = (body.i32()?, body.u8()?, begin(Kind::ClassName, request));
    reply.optional_string(grid.find_class_name(platform, type_id).await?.as_deref());
    Ok(reply)
}

pub(super) async fn register_class_name(grid: &Grid, request: i64, body: &mut Reader<'_>) -> Answer {
    let (type_id, platform, name) = (body.i32()?, body.u8()?, body.string()?);
    register_checked_name(grid, platform, type_id, name).await?;
    registered(request)
}

pub(super) async fn describe(grid: &Grid, request: i64, body: &mut Reader<'_>) -> Answer {
    let (id, mut reply) = (body.i32()?, begin(Kind::Type, request));
    // The layout has no way to say that there is none.
    let ty =
        grid.find_type(id).await?.ok_or_else(|| Failure::invalid(format!("There is no binary type with id {id}")))?;
    write_type(&mut reply, &ty);
    Ok(reply)
}

pub(super) async fn register(grid: &Grid, request: i64, body: &mut Reader<'_>) -> Answer {
    check_size(body)?;
    register_checked(grid, read_type(body)?).await?;
    registered(request)
}

/// A flag for null comes first.
fn read_name(body: &mut Reader) -> Result<Option<String>, Failure> {
    Ok(if body.bool()? { None } else { Some(body.string()?.into()) })
}

fn write_name(out: &mut Vec<u8>, name: Option<&str>) {
    out.bool(name.is_none());
    if let Some(name) = name {
        out.string(name);
    }
}

/// A count of -1 is a list that is null.
fn read_list<T>(body: &mut Reader, read: impl Fn(&mut Reader) -> Result<T, Failure>) -> Result<Vec<T>, Failure> {
    let mut items = Vec::new();
    for _ in 0..body.i32()? {
        items.push(read(body)?);
    }
    Ok(items)
}

fn read_type(body: &mut Reader) -> Result<BinaryType, Failure> {
    let name = |body: &mut Reader| read_name(body)?.ok_or_else(|| Failure::invalid("A name in a binary type is null"));
    let field = |body: &mut Reader| Ok(Field { name: name(body)?, type_code: body.i32()?, id: body.i32()? });
    let enum_value = |body: &mut Reader| Ok(EnumValue { name: name(body)?, ordinal: body.i32()? });
    let schema =
        |body: &mut Reader| Ok(Schema { id: body.i32()?, field_ids: read_list(body, |body| Ok(body.i32()?))? });
    let _layout = body.u8()?;
    Ok(BinaryType {
        id: body.i32()?,
        name: name(body)?,
        fields: read_list(body, field)?,
        affinity_field: read_name(body)?,
        schemas: read_list(body, schema)?,
        enum_values: body.bool()?.then(|| read_list(body, enum_value)).transpose()?,
    })
}

fn write_type(out: &mut Vec<u8>, ty: &BinaryType) {
    out.push(LAYOUT);
    out.i32(ty.id);
    write_name(out, Some(&ty.name));
    out.list(&ty.fields, |out, field| {
        write_name(out, Some(&field.name));
        out.i32(field.type_code);
        out.i32(field.id);
    });
    write_name(out, ty.affinity_field.as_deref());
    out.list(&ty.schemas, |out, schema| {
        out.i32(schema.id);
        out.list(schema.field_ids.iter().copied(), Encode::i32);
    });
    out.bool(ty.enum_values.is_some());
    if let Some(values) = &ty.enum_values {
        out.list(values, |out, value| {
            write_name(out, Some(&value.name));
            out.i32(value.ordinal);
        });
    }
}
