//! SQL with `long` arguments, whose cells are whole numbers and strings.

use super::{
    Connection, Error,
    wire::{Reader, op},
};

const PAGE_ROWS: i32 = 1024;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Cell {
    Number(i64),
    Text(String),
}

pub type Row = Vec<Cell>;

impl Connection {
    pub async fn sql(&self, text: &str, arguments: &[i64]) -> Result<Vec<Row>, Error> {
        let mut rows = Vec::new();
        self.sql_each(text, arguments, |row| rows.push(row)).await?;
        Ok(rows)
    }

    /// Holds one page at a time.
    pub async fn sql_each(&self, text: &str, arguments: &[i64], mut take: impl FnMut(Row)) -> Result<(), Error> {
        let first = self.send(op::SQL, |writer| {
            writer.i32(0).u8(0).null().i32(PAGE_ROWS).i32(-1).string(text).count(arguments.len());
            for &argument in arguments {
                writer.long(argument);
            }
            // Any kind of statement, none of the six flags, no timeout and no names.
            writer.u8(0).raw(&[0; 6]).i64(0).u8(0);
        });
        let mut page = |reader: &mut Reader, width: i32| {
            for _ in 0..reader.i32()? {
                take((0..width).map(|_| reader.cell()).collect::<Result<_, _>>()?);
            }
            reader.bool()
        };
        let first = first.reply(|reader| {
            let (cursor, width) = (reader.i64()?, reader.i32()?);
            Ok((cursor, width, page(reader, width)?))
        });
        let (cursor, width, mut more) = first.await?;
        while more {
            let next = self.send(op::SQL_PAGE, |writer| {
                writer.i64(cursor);
            });
            more = next.reply(|reader| page(reader, width)).await?;
        }
        Ok(())
    }
}
