//! Binary types, and the class names that Java and .NET need in order to turn an object back into a class.

use firesteel_binary::{BinaryType, EnumValue, Field, Reader, Schema};
use firesteel_grid::Grid;
use firesteel_metadata::MAX_NAME_BYTES;

use super::failure::Failure;
use super::header::read_list;
use super::reply::Reply;
use super::session::Answer;
use crate::encode::Encode;

/// More than a type within [`BinaryType`]'s own limits can take. It spares us decoding one that is far beyond them.
const MAX_TYPE_BYTES: usize = 2 << 20;

/// Tells clients to write compact footers, and to name types by their full class names.
pub(super) fn configuration() -> Reply {
    const FULL_NAMES: u8 = 0;
    Reply::encode(|out| {
        out.bool(true);
        out.push(FULL_NAMES);
    })
}

pub(super) async fn class_name(grid: &Grid, body: &mut Reader<'_>) -> Answer {
    let (platform, type_id) = (body.u8()?, body.i32()?);
    let unknown =
        || Failure::invalid(format!("Failed to resolve class name [platformId={platform}, typeId={type_id}]"));
    let name = grid.find_class_name(platform, type_id).await?.ok_or_else(unknown)?;
    Ok(Reply::encode(|out| out.string(&name)))
}

pub(super) async fn register_class_name(grid: &Grid, body: &mut Reader<'_>) -> Answer {
    let (platform, type_id, name) = (body.u8()?, body.i32()?, body.string()?);
    register_checked_name(grid, platform, type_id, name).await?;
    Ok(Reply::Flag(true))
}

pub(crate) async fn register_checked_name(grid: &Grid, platform: u8, type_id: i32, name: &str) -> Result<(), Failure> {
    if name.len() > MAX_NAME_BYTES {
        return Err(Failure::invalid(format!("A class name may have at most {MAX_NAME_BYTES} bytes")));
    }
    Ok(grid.register_class_name(platform, type_id, name.to_owned()).await?)
}

pub(super) async fn describe(grid: &Grid, body: &mut Reader<'_>) -> Answer {
    let ty = grid.find_type(body.i32()?).await?;
    Ok(Reply::encode(|out| {
        out.bool(ty.is_some());
        if let Some(ty) = ty {
            write_type(out, &ty);
        }
    }))
}

pub(super) async fn register(grid: &Grid, body: &mut Reader<'_>) -> Answer {
    check_size(body)?;
    register_checked(grid, read_type(body)?).await?;
    Ok(Reply::Nothing)
}

pub(crate) fn check_size(body: &Reader) -> Result<(), Failure> {
    if body.rest().len() > MAX_TYPE_BYTES {
        return Err(Failure::invalid(format!("A binary type may be described in at most {MAX_TYPE_BYTES} bytes")));
    }
    Ok(())
}

pub(crate) async fn register_checked(grid: &Grid, ty: BinaryType) -> Result<(), Failure> {
    ty.validate().map_err(|error| Failure::invalid(error.to_string()))?;
    Ok(grid.register_type(ty).await?)
}

pub(super) fn read_type(body: &mut Reader) -> Result<BinaryType, Failure> {
    let field = |body: &mut Reader| Ok(Field { name: body.string()?.into(), type_code: body.i32()?, id: body.i32()? });
    let enum_value = |body: &mut Reader| Ok(EnumValue { name: body.string()?.into(), ordinal: body.i32()? });
    let schema =
        |body: &mut Reader| Ok(Schema { id: body.i32()?, field_ids: read_list(body, |body| Ok(body.i32()?))? });
    Ok(BinaryType {
        id: body.i32()?,
        name: body.string()?.into(),
        affinity_field: body.optional_string()?.map(str::to_owned),
        fields: read_list(body, field)?,
        enum_values: body.bool()?.then(|| read_list(body, enum_value)).transpose()?,
        schemas: read_list(body, schema)?,
    })
}

fn write_type(out: &mut Vec<u8>, ty: &BinaryType) {
    out.i32(ty.id);
    out.string(&ty.name);
    out.optional_string(ty.affinity_field.as_deref());
    out.list(&ty.fields, |out, field| {
        out.string(&field.name);
        out.i32(field.type_code);
        out.i32(field.id);
    });
    out.bool(ty.enum_values.is_some());
    if let Some(values) = &ty.enum_values {
        out.list(values, |out, value| {
            out.string(&value.name);
            out.i32(value.ordinal);
        });
    }
    out.list(&ty.schemas, |out, schema| {
        out.i32(schema.id);
        out.list(schema.field_ids.iter().copied(), Encode::i32);
    });
}
