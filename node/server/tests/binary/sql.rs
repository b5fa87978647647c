//! `firesteel sql` and REST's queries, against a node with the real engine.

use std::fs::{self, File};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use firesteel_e2e::wait;
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;

use crate::http_port::rest;
use crate::support::{BINARY, Node, Outcome, finish, firesteel, run};

const CITIES: &str =
    "CREATE TABLE city (id INT PRIMARY KEY, name VARCHAR(20) NOT NULL, area DECIMAL(6, 2), founded DATE)
        WITH \"cache_name=cities,value_type=City\";
    CREATE INDEX by_area ON city (area DESC);
    INSERT INTO city VALUES (1, 'São Paulo', 1521.1, '1554-01-25'), (2, 'Oslo; old town', NULL, '1948-12-31')";
const ENDLESS: &str = "SELECT COUNT(*) FROM SYSTEM_RANGE(1, 999999) a, SYSTEM_RANGE(1, 999999) b WHERE a.x + b.x < 0";

async fn shell(node: &Node, folder: &Path, arguments: &[&str]) -> Result<Outcome> {
    let mut command = firesteel(&["sql", "--address", &node.client.address().to_string()]);
    command.args(arguments).current_dir(folder);
    if let Ok(input) = File::open(folder.join("input")) {
        command.stdin(input);
    }
    finish(command).await
}

#[tokio::test]
async fn the_shell_writes_tables_csv_and_json() -> Result<()> {
    let node = Node::ready(&[]).await?;
    let sql = async |arguments: &[&str]| anyhow::Ok(shell(&node, Path::new("/"), arguments).await?.success());
    assert_eq!(sql(&["-e", CITIES]).await?, "(OK)\n(OK)\n(2 rows written)\n");

    let query = "SELECT id, name, area, founded FROM city ORDER BY id";
    let table = "ID | NAME           | AREA    | FOUNDED\n\
                 ---+----------------+---------+-----------\n \
                 1 | São Paulo      | 1521.10 | 1554-01-25\n \
                 2 | Oslo; old town | NULL    | 1948-12-31\n(2 rows)\n";
    assert_eq!(sql(&["-e", query]).await?, table);
    let csv = "ID,NAME,AREA,FOUNDED\n1,São Paulo,1521.10,1554-01-25\n2,Oslo; old town,,1948-12-31\n";
    assert_eq!(sql(&["--format=CSV", "-e", "DELETE FROM city WHERE id = 3", "-e", query]).await?, csv);
    let json: Value = sql(&["--format=json", "-e", query]).await?.parse()?;
    assert_eq!(json[1], json!({"ID": 2, "NAME": "Oslo; old town", "AREA": null, "FOUNDED": "1948-12-31"}));
    assert_eq!(sql(&["--format=csv", "-e", "SELECT x FROM SYSTEM_RANGE(1, 3000)"]).await?.lines().count(), 3001);

    let listed = sql(&["-e", "\\format csv\n\\tables public\n\\columns city\n\\indexes PUBLIC.City"]).await?;
    for line in ["PUBLIC,CITY,TABLE\n", "PUBLIC,CITY,AREA,\"DECIMAL(6, 2)\",true,\n", "BY_AREA,SORTED,AREA DESC"] {
        assert!(listed.contains(line), "{line:?} is not in {listed}");
    }
    Ok(())
}

#[tokio::test]
async fn a_script_stops_at_its_first_error_and_names_the_line() -> Result<()> {
    let (node, folder) = (Node::ready(&[]).await?, tempfile::tempdir()?);
    let sql = async |arguments: &[&str]| shell(&node, folder.path(), arguments).await;
    let save = |name: &str, bytes: &[u8]| fs::write(folder.path().join(name), bytes);
    let script = format!(
        "\u{feff}{CITIES};\n-- Ørsta\nCOPY FROM 'more.csv' INTO city (id, name) FORMAT CSV;\n\n\
         SELEC\n1;\nDROP TABLE city"
    );
    save("windows.sql", &script.replace('\n', "\r\n").encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>())?;
    save("more.csv", "3,Ørsta\n4,\"a, b\"\n".as_bytes())?;

    sql(&["windows.sql", "missing.sql"]).await?.assert_failure(1, "cannot open missing.sql");
    let outcome = sql(&["windows.sql"]).await?;
    outcome.assert_failure(1, "error: windows.sql, line 8: ");
    assert!(outcome.stdout.ends_with("(2 rows written)\n(2 rows written)\n"), "{outcome:?}");
    sql(&["-e", "COPY FROM 'no.csv' INTO city (id, name) FORMAT CSV"]).await?.assert_failure(1, "cannot read no.csv");
    sql(&["-e", "\\schema none"]).await?.assert_failure(1, "Failed to set schema");

    save("input", b"\nSELECT id FROM city WHERE name = '\xd8rsta'")?;
    sql(&[]).await?.assert_failure(1, "standard input, line 2: the text is not valid UTF-8");
    assert_eq!(sql(&["--encoding=latin1", "--format=csv"]).await?.success(), "ID\n3\n");
    run(&["sql", "-e", "SELECT 1", "--address", &node.admin.address().to_string()])
        .await?
        .assert_failure(1, "not answer");
    Ok(())
}

#[tokio::test]
async fn the_shell_sends_no_file_that_its_statement_does_not_name() -> Result<()> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let address = listener.local_addr()?.to_string();
    let impostor = async {
        let (mut stream, _) = listener.accept().await?;
        let ask = [&[0, 0, 0, 0, 1, 16][..], &[0; 8], b"\x09\x0a\0\0\0Cargo.toml", &[0, 1, 0, 0, 0, 0]].concat();
        for reply in [&[1][..], &ask] {
            let mut request = vec![0; stream.read_u32_le().await? as usize];
            stream.read_exact(&mut request).await?;
            stream.write_all(&[&(reply.len() as u32).to_le_bytes(), reply].concat()).await?;
        }
        anyhow::Ok(stream.read_to_end(&mut Vec::new()).await?)
    };
    let arguments = ["sql", "--address", &address, "-e", "SELECT 'Cargo.toml'"];
    let (outcome, further_bytes) = tokio::try_join!(run(&arguments), impostor)?;
    outcome.assert_failure(1, "which the statement does not name");
    assert_eq!(further_bytes, 0);
    Ok(())
}

/// `script`, from util-linux, gives the shell a terminal.
#[cfg(target_os = "linux")]
#[tokio::test]
async fn at_a_terminal_ctrl_c_cancels_a_statement_and_the_history_is_kept() -> Result<()> {
    let (node, folder) = (Node::ready(&[]).await?, tempfile::tempdir()?);
    let screen = folder.path().join("screen");
    let mut terminal = tokio::process::Command::new("script")
        .args(["--quiet", "--return", "--command", "exec \"$SQL_SHELL\" sql", "/dev/null"])
        .envs([("SQL_SHELL", BINARY), ("SHELL", "/bin/sh"), ("TERM", "xterm")])
        .env("FIRESTEEL_ADDRESS", node.client.address().to_string())
        .env("XDG_STATE_HOME", folder.path())
        .stdin(std::process::Stdio::piped())
        .stdout(File::create(&screen)?)
        .kill_on_drop(true)
        .spawn()?;
    let mut keyboard = terminal.stdin.take().context("it has no input")?;
    let mut seen = 0;
    let mut shows = async |text: &str| {
        let find = async || fs::read_to_string(&screen)?[seen..].find(text).context("it does not");
        seen += wait::until(&format!("the screen shows {text:?}"), find).await? + text.len();
        anyhow::Ok(())
    };
    let runs = async |count: &str| {
        let line = format!("\nfiresteel_sql_running_queries {count}\n");
        wait::until(&format!("{count} queries run"), async || {
            ensure!(node.get("/metrics").await?.1.contains(&line), "they do not");
            Ok(())
        })
        .await
    };

    shows("sql> ").await?;
    for (keys, answers) in
        [("SELECT 6 *\r", &["...> "][..]), ("7;\r", &["42", "(1 row, ", "sql> "]), ("oops;\r", &["error: ", "sql> "])]
    {
        keyboard.write_all(keys.as_bytes()).await?;
        for answer in answers {
            shows(answer).await?;
        }
    }
    keyboard.write_all(format!("{ENDLESS};\r").as_bytes()).await?;
    runs("1").await?;
    keyboard.write_all(b"\x03").await?;
    shows("cancelled").await.and(shows("sql> ").await)?;
    runs("0").await?;
    // Three steps back in the history.
    keyboard.write_all(b"\x10\x10\x10\r").await?;
    shows("(1 row, ").await.and(shows("sql> ").await)?;
    keyboard.write_all(b"\x04").await?;
    assert!(tokio::time::timeout(wait::DEADLINE, terminal.wait()).await??.success());
    assert!(fs::read_to_string(folder.path().join("firesteel/sql-history"))?.contains("SELECT 6 *\\n7;\noops;\n"));
    Ok(())
}

#[tokio::test]
async fn rest_queries_tables_and_the_nodes_timeout_applies() -> Result<()> {
    let node = Node::ready(&[]).await?;
    let script = format!("{CITIES}; CREATE FULLTEXT INDEX words ON city (name)");
    shell(&node, Path::new("/"), &["-e", &script]).await?.success();
    let ask = async |query: &str| rest(node.http.address(), &query.replace('+', "%2B").replace(' ', "+")).await;

    let written = ask("cmd=qryfldexe&pageSize=1&qry=UPDATE city SET area = ? WHERE id = ?&arg1=454.5&arg2=2").await?;
    assert_eq!(written["items"], json!([[1]]));
    let first =
        ask("cmd=qryfldexe&cacheName=cities&pageSize=1&qry=SELECT founded, area, id + 1 FROM city ORDER BY id").await?;
    assert_eq!((&first["items"], &first["last"]), (&json!([["1554-01-25", 1521.1, 2]]), &json!(false)));
    let class = "java.math.BigDecimal";
    let column = json!({"schemaName": "PUBLIC", "typeName": "CITY", "fieldName": "AREA", "fieldTypeName": class});
    assert_eq!(first["fieldsMetadata"][1], column);
    let second = ask(&format!("cmd=qryfetch&pageSize=5&qryId={}", first["queryId"])).await?;
    assert_eq!((&second["items"], &second["last"]), (&json!([["1948-12-31", 454.5, 3]]), &json!(true)));

    let found = ask("cmd=qryexe&cacheName=cities&type=City&pageSize=9&qry=area = ?&arg1=454.5").await?;
    assert_eq!((&found["items"][0]["key"], &found["items"][0]["value"]["NAME"]), (&json!(2), &json!("Oslo; old town")));
    ask("cmd=put&cacheName=cities&keyType=int&key=3&valueType=City&val=%7B%22name%22:%22Town%22%7D").await?;
    let found = ask("cmd=qrytextexe&cacheName=cities&type=City&pageSize=9&qry=town").await?["items"].take();
    assert_eq!((&found[0]["key"], &found[1]["key"], &found[2]), (&json!(3), &json!(2), &Value::Null));
    assert!(found[0]["score"].as_f64() > found[1]["score"].as_f64());

    ask("cmd=qryfldexe&pageSize=1&qry=ALTER TABLE city ADD COLUMN port BOOLEAN").await?;
    let described = ask("cmd=metadata&cacheName=cities").await?[0].take();
    assert_eq!(described["fields"]["City"]["PORT"], "java.lang.Boolean");
    let index = json!({"name": "BY_AREA", "fields": ["AREA"], "descendings": ["AREA"], "unique": false});
    assert!(described["indexes"]["City"].as_array().is_some_and(|all| all.contains(&index)), "{described}");

    let hurried = Node::ready(&["--sql-timeout=100ms"]).await?;
    let query =
        format!("cmd=qryfldexe&pageSize=1&qry={}", ENDLESS.replace('+', "%2B").replace('<', "%3C").replace(' ', "+"));
    let failure = rest(hurried.http.address(), &query).await.expect_err("it has no end").to_string();
    assert!(failure.contains("err=57014: "), "{failure}");
    Ok(())
}
