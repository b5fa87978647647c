//! Runs one step, and writes its result.

use std::fs::File;
use std::io::{self, BufWriter, IsTerminal, Read, StdoutLock, Write};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use firesteel_sql_dialect::{Parsed, Statement, parse};

use crate::Arguments;
use crate::cell::Row;
use crate::commands::{Command, HELP, is_named};
use crate::connection::{Connection, Piece};
use crate::output::{Format, Printer};
use crate::replies::{Executed, Page, Refusal};
use crate::steps::Step;

/// Whatever the node asks for.
const MAX_PACKET_BYTES: usize = 4 << 20;
/// The first words of the statements that count rows.
const WRITES: [&str; 5] = ["INSERT", "MERGE", "UPDATE", "DELETE", "COPY"];

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Next {
    GoOn,
    Quit,
}

pub(crate) struct Shell {
    pub address: String,
    /// A step takes it, and puts it back if it is still of use. So dropping a step's future cancels its statement.
    connection: Option<Connection>,
    schema: Option<String>,
    format: Format,
    /// Whether somebody is typing, who is told how long each statement took.
    pub is_attended: bool,
}

impl Shell {
    pub async fn connect(Arguments { address, schema, format, .. }: &Arguments) -> Result<Self> {
        let connection = Some(Connection::open(address).await?);
        Ok(Self { address: address.clone(), connection, schema: schema.clone(), format: *format, is_attended: false })
    }

    pub async fn take(&mut self, step: &Step) -> Result<Next> {
        let command = step.text.strip_prefix('\\').map(Command::parse).transpose()?;
        match command {
            Some(Command::Quit) => return Ok(Next::Quit),
            Some(Command::Help) => return written(writeln!(io::stdout(), "{HELP}")).map(|_| Next::GoOn),
            Some(Command::Format(format)) => {
                self.format = format;
                return Ok(Next::GoOn);
            }
            _ => {}
        }
        let mut connection = match self.connection.take() {
            Some(connection) => connection,
            None => Connection::open(&self.address).await?,
        };
        let outcome = match command {
            Some(command) => self.ask(&mut connection, command).await,
            None => self.execute(&mut connection, &step.text).await,
        };
        if outcome.as_ref().err().is_none_or(anyhow::Error::is::<Refusal>) {
            self.connection = Some(connection);
        }
        outcome.map(|()| Next::GoOn)
    }

    /// For the commands that need the node.
    async fn ask(&mut self, connection: &mut Connection, command: Command<'_>) -> Result<()> {
        let (names, name, mut rows): (&[_], _, _) = match command {
            Command::Tables(name) => (&["KIND"], name, connection.tables().await?),
            Command::Columns(name) => {
                (&["COLUMN", "TYPE", "NULLABLE", "DEFAULT"], Some(name), connection.columns().await?)
            }
            Command::Indexes(name) => (&["INDEX", "KIND", "COLUMNS"], name, connection.indexes().await?),
            Command::Schema(name) => {
                // The node refuses any statement in a schema that it does not have.
                if let Executed::Rows { cursor, .. } = connection.execute(Some(name), "SELECT 1").await? {
                    connection.close(cursor).await?;
                }
                self.schema = Some(name.into());
                return Ok(());
            }
            Command::Format(_) | Command::Help | Command::Quit => unreachable!("the shell takes it by itself"),
        };
        rows.retain(|row| name.is_none_or(|name| is_named(row, name)));
        if let Command::Columns(name) = command {
            ensure!(!rows.is_empty(), "there is no table {name}; \\tables lists them");
        }
        let mut printer = self.printer(["SCHEMA", "TABLE"].iter().chain(names).map(|&name| name.into()).collect());
        written(printer.page(&rows).and_then(|()| printer.finish())).map(drop)
    }

    async fn execute(&self, connection: &mut Connection, text: &str) -> Result<()> {
        let started = Instant::now();
        let is_write =
            || WRITES.iter().any(|word| text.get(..word.len()).is_some_and(|it| it.eq_ignore_ascii_case(word)));
        let summary = match connection.execute(self.schema.as_deref(), text).await? {
            Executed::Rows { cursor, first } => {
                let shown = self.show(connection, cursor, first).await;
                // A query that has failed may have left no cursor, and its error is the one to tell.
                let closed = connection.close(cursor).await;
                let Some(count) = shown? else { return closed };
                closed.map(|()| rows(count as i64))?
            }
            Executed::Count(0) if !is_write() => "OK".into(),
            Executed::Count(count) => format!("{} written", rows(count)),
            Executed::Load { cursor, file, packet_bytes } => {
                // Else whoever answers on that port could ask for any file of ours.
                let is_asked =
                    matches!(&parse(text)?[..], [Parsed { statement: Statement::Copy(copy), .. }] if copy.file == file);
                ensure!(is_asked, "the node has asked for the file {file:?}, which the statement does not name");
                format!("{} written", rows(send_file(connection, cursor, &file, packet_bytes).await?))
            }
        };
        match (self.is_attended, self.format) {
            (true, _) => written(writeln!(io::stdout(), "({summary}, {:.3} s)\n", started.elapsed().as_secs_f64())),
            (false, Format::Table) => written(writeln!(io::stdout(), "({summary})")),
            (false, Format::Csv | Format::Json) => Ok(None),
        }
        .map(drop)
    }

    /// Returns how many rows there were, unless nobody reads them.
    async fn show(&self, connection: &mut Connection, cursor: i64, mut page: Page) -> Result<Option<u64>> {
        let names = connection.column_names(cursor).await?;
        let (width, mut printer) = (names.len(), self.printer(names));
        loop {
            ensure!(page.rows.iter().map(Row::len).all(|cells| cells == width), "a row does not match its columns");
            match written(printer.page(&page.rows))? {
                None => return Ok(None),
                Some(()) if page.is_last => return written(printer.finish()),
                Some(()) => page = connection.fetch(cursor).await?,
            }
        }
    }

    fn printer(&self, names: Vec<String>) -> Printer<BufWriter<StdoutLock<'static>>> {
        Printer::new(BufWriter::new(io::stdout().lock()), self.format, io::stdout().is_terminal(), names)
    }
}

/// That nobody reads the output any more is no error, and must not keep a script from its later statements.
fn written<T>(outcome: io::Result<T>) -> Result<Option<T>> {
    match outcome {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(None),
        outcome => outcome.map(Some).context("cannot write to standard output"),
    }
}

fn rows(count: i64) -> String {
    format!("{count} row{}", if count == 1 { "" } else { "s" })
}

/// The node decodes the bytes. Returns how many rows were written.
async fn send_file(connection: &mut Connection, cursor: i64, path: &str, packet_bytes: usize) -> Result<i64> {
    let (mut file, mut packet, mut number) = (File::open(path), Vec::new(), 0_i32);
    loop {
        packet.clear();
        let limit = packet_bytes.min(MAX_PACKET_BYTES) as u64;
        let read = file.and_then(|file| (&file).take(limit).read_to_end(&mut packet).map(|_| file));
        file = match read {
            Ok(_) if packet.is_empty() => return connection.load(cursor, number, Piece::Last, &[]).await,
            Ok(file) => Ok(file),
            Err(error) => {
                let _ = connection.load(cursor, number, Piece::Failed, &[]).await;
                return Err(error).with_context(|| format!("cannot read {path}"));
            }
        };
        connection.load(cursor, number, Piece::More, &packet).await?;
        number = number.wrapping_add(1);
    }
}
